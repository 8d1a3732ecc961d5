"""Samplers side by side: a user's own, and their errors against the references."""

import json

import jax
import numpy as np
import pytest

import hpvjax
from hpvjax.validation.reference import FOLDER, reference_for
from tests.support import POSTERIOR

STUDY = hpvjax.load_study("hpv6-11")
LADDER = ["hpv6-11", "hpv6-11-flexible", "synthetic", "australia", "india"]


@pytest.mark.parametrize("name", LADDER)
def test_each_target_of_the_ladder_has_a_reference_that_two_samplers_agreed(name):
    study = hpvjax.load_study(name)
    stored = json.loads((FOLDER / f"{name}.json").read_text())
    assert reference_for(study).mean.tolist() == stored["mean"] and stored["labels"] == study.labels
    assert len({run["sampler"] for run in stored["made_by"]}) == 2
    assert stored["largest_gap_between_means"] < 0.15


def test_the_reference_is_the_independent_one_and_serves_no_other_study():
    wanted = [POSTERIOR["hpv6-11"]["parameters"][label]["mean"] for label in STUDY.labels]
    reference = reference_for(STUDY)
    assert (abs(reference.mean - wanted) < 0.1 * reference.sd).all()
    with pytest.warns(hpvjax.HpvjaxWarning, match="is not used"):
        assert reference_for(hpvjax.load_study("hpv6-11", parameters={"Gamma": 0.2})) is None


def test_a_stuck_sampler_fakes_its_ess_but_not_its_error_and_failures_keep_the_rest(tmp_path):
    def stuck(target, key, budget):
        return 1 + 1e-3 * jax.random.normal(key, (4, 2000, target.dimension))

    failing = {
        "raises": lambda *_: 1 / 0,
        "NaN": lambda *_: np.full((2, 9, 14), np.nan),
        "flat": lambda *_: np.zeros((9, 14)),
        "nothing": lambda *_: {},
    }
    with pytest.warns(hpvjax.HpvjaxWarning, match="Its row is left empty"):
        table = hpvjax.compare_samplers(
            STUDY,
            ["adaptive", ("stuck", stuck), *failing.items()],
            budget=80_000,
            seeds=2,
            budgets=2,
            progress=False,
        )
    assert len(table) == 24 and hpvjax.write_report(table, tmp_path).exists()
    rows = table.drop_duplicates("sampler").set_index("sampler")
    assert rows["least_ess"]["stuck"] > 5000 and rows["error"]["stuck"] > 1
    assert rows["error"]["adaptive"] < 0.15 and rows["error"][list(failing)].isna().all()
    for name, said in zip(failing, ("ZeroDivisionError", "NaN", "(9, 14)", "a dict"), strict=True):
        assert said in rows["note"][name]
