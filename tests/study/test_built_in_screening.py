"""The tests and pathways that `cervical-cancer` ships."""

import numpy as np
import pytest

import hpvjax
from hpvjax.study.scenarios import Horizon, choose_scenarios

pytestmark = pytest.mark.filterwarnings("error::hpvjax.HpvjaxWarning")

INDIA = hpvjax.load_study("india")
VALUES = INDIA.draw_from_prior(np.random.default_rng(0), 4)
# Each pathway's tests, and the documented chance that precancer passes them all.
PATHWAYS = {
    "dna_ablation": (["dna"], 0.9),
    "dna_genotype_ablation": (["dna", "genotype"], 0.9),
    "dna_via_ablation": (["dna", "via"], 0.9 * 0.55),
    "via_ablation": (["via"], 0.55),
    "cytology_excision": (["cytology"], 0.57),
    "dna_cytology_excision": (["dna", "cytology"], 0.9 * 0.57),
}


def scenario_of(programme):
    *_, scenario = choose_scenarios(INDIA, [programme], Horizon(), VALUES)
    return scenario


@pytest.mark.parametrize("name", PATHWAYS)
def test_a_pathway_has_its_documented_sensitivity_and_india_prices_its_work(name):
    visit = {"pathway": name, "sex": "female", "ages": [35], "coverage": 0.7, "first_year": 2030}
    scenario = scenario_of({"name": name, "screen": [visit]})
    (screen,) = scenario.screens
    levels = (np.arange(1000) + 0.5) / 1000
    means = {key: prior.quantile(levels).mean() for key, prior in screen.priors} | {"genotyped": 1}
    chances = [
        1
        - (1 - x.false_positive.evaluate(means.get))
        * (1 - dict(x.positive)["C"].evaluate(means.get))
        for x in screen.pathway.tests
    ]
    tests, sensitivity = PATHWAYS[name]
    assert [x.name for x in screen.pathway.tests] == tests
    assert np.prod(chances) == pytest.approx(sensitivity, abs=0.005)
    assert {*scenario.workload} <= {outcome.measure for outcome in INDIA.economics.outcomes}


def test_screening_may_still_be_one_rate_which_cures_lasting_infection_and_precancer():
    change = {"year": 2030, "set": {"screening": "screening + 0.15"}}
    assert not scenario_of({"name": "rate", "change": [change]}).does_nothing
    cured = {flow.name for flow in INDIA.history.flows if "screening" in str(flow.rate)}
    assert cured == {"L -> P", "C -> P"}
