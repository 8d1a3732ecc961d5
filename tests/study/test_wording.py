"""How sentences name parameters."""

import pytest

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
