import re

import jax.numpy as jnp
import numpy as np
import pytest

from hpvjax import InputError
from hpvjax.model.clock import Clock
from hpvjax.model.vaccination import Schedule, settled_shares
from hpvjax.study.files.programme_files import load_programme
from hpvjax.study.scenario import Scenario
from tests.support import USUAL, USUAL_POPULATION

ROUND = {"sex": "female", "ages": "15-19", "uptake": 0.5}


def programme(**parts):
    return load_programme({"efficacy": 0.9, **parts})


def schedules(*stages, first_year=0, years=5):
    """Entry and uptake by [part of a year, sex, ...]."""
    scenario = Scenario("", stages)
    timeline = scenario.timeline(USUAL, Clock(first_year, years))
    shares = scenario.shares({})
    parts = [timeline.schedule(USUAL, shares[places]) for year in timeline.share for places in year]
    return [np.array(x).sum(axis=1) for x in zip(*parts, strict=True)]


def test_years_are_inclusive_and_shares_may_change():
    entry = [{"sex": "both", "coverage": [0.2, 0.6], "first_year": 1, "last_year": 3}]
    entry, uptake = schedules(
        programme(entry=entry, round=[ROUND | {"first_year": 2, "last_year": 3}])
    )
    np.testing.assert_array_equal(entry[..., 0].T, [[0, 0.2, 0.6, 0.6, 0]] * 2)
    np.testing.assert_allclose(uptake.sum(axis=(1, 2)), [0, 0, 0.5, 0.5, 0])


def test_a_round_reaches_its_share_of_an_age_group():
    campaign = [{"sex": "women", "ages": "18–26", "coverage": 0.4}]
    _, uptake = schedules(programme(round=[ROUND | {"ages": "15-17"}], campaign=campaign))
    np.testing.assert_allclose(uptake[0, 1, :4], [0.6 * 0.5 + 0.4 * 0.4, 0.4, 0.4 * 0.4, 0])
    np.testing.assert_allclose(uptake[1, 1, :2], [0.3, 0])


def test_a_later_programme_takes_over_in_its_own_month():
    def girls(year, coverage, month):
        entry = [{"sex": "f", "coverage": coverage, "first_year": year}]
        return programme(
            entry=entry, round=[ROUND | {"first_year": year, "uptake": coverage}], month=month
        )

    entry, uptake = schedules(girls(2007, 0.3, 7), girls(2009, 0.8, 1), first_year=2007, years=3)
    np.testing.assert_allclose(entry[:, 1, 0], [0, 0.3, 0.3, 0.3, 0.8, 0.8])
    np.testing.assert_allclose(uptake[:, 1, 0], [0, 0.3, 0, 0.3, 0.8, 0])


def settled(source, waning=0.0):
    entry, uptake = (x[-1:] for x in schedules(load_programme(source)))
    in_jax = settled_shares(
        USUAL_POPULATION, Schedule(jnp.array(entry), uptake), np.array([waning])
    )
    in_numpy = settled_shares(USUAL_POPULATION, Schedule(entry, uptake), np.array([waning]))
    np.testing.assert_allclose(in_jax, in_numpy, atol=1e-14)
    return in_numpy[0]


def test_settled_protection_matches_closed_forms():
    kept = (0.2 / (0.2 + 0.05)) ** np.arange(1, 10)
    np.testing.assert_allclose(settled("girls", 0.05), [0 * kept, 0.8 * kept], atol=1e-12)
    after_pulse = 0.8 / (1 - 0.2 * np.exp(-0.2))
    np.testing.assert_allclose(settled("paper")[1], after_pulse * (1 - np.exp(-0.2)) / 0.2)
    twice = [{"sex": "f", "coverage": 0.5}, {"sex": "f", "age": 25, "coverage": 0.4}]
    np.testing.assert_allclose(settled({"efficacy": 1, "entry": twice})[1], [0.5] * 2 + [0.7] * 7)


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
