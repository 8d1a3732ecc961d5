import re

import jax.numpy as jnp
import numpy as np
import pytest

import hpvjax
from hpvjax import InputError
from hpvjax.model.clock import Clock
from hpvjax.model.dynamics import Declaration
from hpvjax.model.structure import Structure
from hpvjax.solvers.years import ageing_of
from hpvjax.study.files.checks import check_changes
from hpvjax.study.files.declarations import built_in
from hpvjax.study.files.programme_files import load_programme
from hpvjax.study.scenario import Scenario
from tests.support import USUAL

COHORTS = Structure(ageing="cohorts")
ROUND = {"sex": "female", "ages": "15-19", "uptake": 0.5}


def programme(**parts):
    return load_programme({"efficacy": 0.9, **parts})


def offers(*stages, first_year=0, years=5, structure=USUAL):
    """The shares that entries and rounds offer, each by [part of a year, sex, year of age]."""
    scenario = Scenario("", stages)
    timeline = scenario.timeline(Declaration(structure, *built_in()), Clock(first_year, years))
    offered = np.concatenate(scenario.shares({})[timeline.offers.share])
    is_entry = timeline.layers.is_entry
    return offered[:, is_entry].sum(axis=1), 1 - (1 - offered[:, ~is_entry]).prod(axis=1)


@pytest.mark.parametrize("structure", [USUAL, COHORTS])
def test_years_are_inclusive_and_shares_may_change(structure):
    entry = [{"sex": "both", "coverage": [0.2, 0.6], "first_year": 1, "last_year": 3}]
    stated = programme(entry=entry, round=[ROUND | {"first_year": 2, "last_year": 3}])
    entry, uptake = offers(stated, structure=structure)
    np.testing.assert_array_equal(entry[..., 15].T, [[0, 0.2, 0.6, 0.6, 0]] * 2)
    np.testing.assert_allclose(uptake.sum(axis=(1, 2)) / 5, [0, 0, 0.5, 0.5, 0])


def test_a_round_reaches_its_own_years_of_age():
    campaign = [{"sex": "women", "ages": "18–26", "coverage": 0.4}]
    _, uptake = offers(programme(round=[ROUND | {"ages": "15-17"}], campaign=campaign))
    np.testing.assert_allclose(uptake[0, 1, 14:28], [0, *[0.5] * 3, *[0.4] * 9, 0])
    np.testing.assert_allclose(uptake[1, 1, 14:19], [0, 0.5, 0.5, 0.5, 0])


def test_a_key_that_is_none_counts_as_left_out():
    stated = programme(vaccine=None, round=[ROUND | {"vaccine": None, "price": None}])
    assert stated == programme(round=[ROUND])


def test_a_later_programme_takes_over_in_its_own_month():
    def girls(year, coverage, month):
        entry = [{"sex": "f", "coverage": coverage, "first_year": year}]
        return programme(
            entry=entry, round=[ROUND | {"first_year": year, "uptake": coverage}], month=month
        )

    entry, uptake = offers(girls(2007, 0.3, 7), girls(2009, 0.8, 1), first_year=2007, years=3)
    np.testing.assert_allclose(entry[:, 1, 15], [0, 0.3, 0.3, 0.3, 0.8, 0.8])
    np.testing.assert_allclose(uptake[:, 1, 15], [0, 0.3, 0, 0.3, 0.8, 0])


def settled(source, waning=0.0, structure=USUAL):
    scenario = Scenario.of("", load_programme(source))
    timeline = scenario.timeline(Declaration(structure, *built_in()), Clock.counted(1))
    offered = scenario.shares({})[timeline.lasting.share]
    lasting = ageing_of(structure).lasting_protection
    in_numpy = lasting(structure, timeline, offered, np.array([waning]))
    in_jax = lasting(structure, timeline, jnp.array(offered), np.array([waning]))
    np.testing.assert_allclose(in_jax, in_numpy, atol=1e-14)
    return in_numpy[0]


def test_settled_protection_matches_closed_forms():
    kept = (0.2 / (0.2 + 0.05)) ** np.arange(1, 10)
    np.testing.assert_allclose(settled("girls", 0.05), [0 * kept, 0.8 * kept], atol=1e-12)
    after_pulse = 0.8 / (1 - 0.2 * np.exp(-0.2))
    np.testing.assert_allclose(settled("paper")[1], after_pulse * (1 - np.exp(-0.2)) / 0.2)
    twice = [{"sex": "f", "coverage": 0.5}, {"sex": "f", "age": 25, "coverage": 0.4}]
    np.testing.assert_allclose(settled({"efficacy": 1, "entry": twice})[1], [0.5] * 2 + [0.7] * 7)


def test_a_cohort_keeps_its_protection_while_it_lasts():
    source = {"efficacy": 1, "duration": 20, "lasts": 10, "entry": [{"sex": "f", "coverage": 0.8}]}
    kept = 0.95 ** np.maximum(np.arange(45) - 10, 0)
    np.testing.assert_allclose(settled(source, 0.05, COHORTS), [0 * kept, 0.8 * kept])


def waning_study(duration, ageing="cohorts"):
    entry = [{"sex": "f", "coverage": 0.8, "first_year": 2007}]
    return hpvjax.load_study(
        "hpv6",
        likelihood="intervals",
        model={"ageing": ageing},
        programme={"efficacy": 0.9, "duration": "wears_off", "entry": entry},
        parameters={"wears_off": duration},
    )


@pytest.mark.parametrize("duration", [0.5, "uniform(0, 20)", {"formula": "WIPm / 100"}])
def test_cohorts_need_a_named_duration_of_a_year_or_more(duration):
    with pytest.raises(InputError, match=r"duration is wears_off, which can be 0\."):
        waning_study(duration)
    assert "wears_off" in waning_study(duration, "groups").parameters


def test_a_duration_is_checked_in_the_draws_of_a_forecast_too():
    study = waning_study("uniform(1, 20)")
    values = study.prior_quantiles(np.full((2, len(study.labels)), 0.5))
    check_changes(study, study.programme, values)
    values[1, study.labels.index("wears_off")] = 0.25
    with pytest.raises(InputError, match=r"can be 0\.25"):
        check_changes(study, study.programme, values)


@pytest.mark.parametrize(
    ("parts", "message"),
    [
        ({"entry": [{"sex": "female", "coverage": 80}]}, "so 0.8 for 80%"),
        ({"round": [ROUND], "efficacy": 90}, "so 0.9 for 90%"),
        ({"round": [ROUND | {"ages": "12-13"}]}, "use coverage on [[entry]]"),
        (
            {"round": [ROUND | {"first_year": 3, "last_year": 1}]},
            "expected first_year (3) or later",
        ),
        ({"round": [ROUND | {"first_year": 2007}, ROUND]}, "calendar"),
        ({"round": [ROUND | {"first_year": 2400}]}, "2300"),
        ({"round": [ROUND], "month": 13}, "month"),
        ({"round": [ROUND | {"lastyear": 2}]}, "Did you mean 'last_year'"),
        ({"entry": [{"sex": "f", "coverage": 0.5}, {"sex": "both", "coverage": 0.5}]}, "both give"),
        ({"entry": [{"sex": "f", "age": 13, "coverage": 0.5}]}, "leave age out"),
        ({"entry": [{"sex": "f", "age": 17, "coverage": 0.5}]}, "begins: 15, 20, 25"),
        ({"entry": [{"sex": "f", "age": 60, "coverage": 0.5}]}, "found age = 60"),
        (
            {"entry": [{"sex": "f", "coverage": 0.5}, {"sex": "f", "age": 15, "coverage": 0.5}]},
            "both give",
        ),
        ({"round": [ROUND], "adds": "perhaps"}, "adds"),
        ({}, "vaccinates nobody"),
    ],
)
def test_mistakes_are_explained(parts, message):
    with pytest.raises(InputError, match=re.escape(message)):
        programme(**parts).check_against(USUAL, 80)
