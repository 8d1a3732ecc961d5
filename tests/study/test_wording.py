"""How sentences name parameters."""

import pytest

import hpvjax
from hpvjax.storage.run_folder import study_files
from hpvjax.study.wording import unknown_in_words
from tests.support import small_dated_study


@pytest.mark.parametrize(
    ("settings", "name", "words"),
    [
        ({}, "duration", "the parameter duration in the rate from I to R"),
        ({}, "uptake", "the parameter uptake in the programme"),
        (
            {"duration": {"formula": "2 * k"}, "k_m": "uniform(1, 2)", "k_f": 1},
            "k_m",
            "the parameter k_m in duration (males)",
        ),
    ],
)
def test_a_parameter_with_no_comment_is_told_by_where_it_is_used(settings, name, words):
    assert unknown_in_words(small_dated_study(**settings), name) == words


@pytest.mark.parametrize(
    "name",
    ["india", "warts", "us-types", "us-cancer", "australia", "hpv6-11", "evidence/us"],
)
def test_built_in_parameters_are_explained_and_a_run_keeps_the_words(name, tmp_path):
    study = hpvjax.load_study(name)
    for file, text in study_files(study).items():
        (tmp_path / file).write_text(text, "utf-8")
    stored = hpvjax.load_study(tmp_path / "study.toml")
    for label in study.labels:
        words = unknown_in_words(study, label)
        assert not words.startswith("the parameter")
        assert unknown_in_words(stored, label) == words
    assert stored.describe() == study.describe()
