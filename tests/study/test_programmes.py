import re

import numpy as np
import pytest

from hpvjax import InputError
from hpvjax.model.vaccination import settled_protection
from hpvjax.study.programme_files import load_programme
from tests.support import USUAL

ROUND = {"sex": "female", "ages": "15-19", "uptake": 0.5}


def programme(**parts):
    return load_programme({"efficacy": 0.9, **parts})


def test_years_are_inclusive_and_shares_may_change():
    entry = [{"sex": "both", "coverage": [0.2, 0.6], "first_year": 1, "last_year": 3}]
    schedule = programme(entry=entry, round=[ROUND | {"first_year": 2, "last_year": 3}]).schedule(
        USUAL, 5
    )
    np.testing.assert_array_equal(schedule.entry.T, [[0, 0.2, 0.6, 0.6, 0]] * 2)
    np.testing.assert_array_equal(schedule.uptake.sum(axis=(1, 2)), [0, 0, 0.5, 0.5, 0])


def test_a_round_reaches_its_share_of_an_age_group():
    campaign = [{"sex": "women", "ages": "18–26", "coverage": 0.4}]
    uptake = (
        programme(round=[ROUND | {"ages": "15-17"}], campaign=campaign).schedule(USUAL, 2).uptake
    )
    np.testing.assert_allclose(uptake[0, 1, :4], [0.6 * 0.5 + 0.4 * 0.4, 0.4, 0.4 * 0.4, 0])
    np.testing.assert_allclose(uptake[1, 1, :2], [0.3, 0])


def test_settled_protection_matches_closed_forms():
    on_entry = load_programme("girls").in_year(USUAL, np.inf)
    kept = (0.2 / (0.2 + 0.05)) ** np.arange(1, 10)
    np.testing.assert_allclose(
        settled_protection(USUAL, on_entry, 0.05), [0 * kept, 0.8 * kept], atol=1e-12
    )
    after_pulse = 0.8 / (1 - 0.2 * np.exp(-0.2))
    pulsed = settled_protection(USUAL, load_programme("paper").in_year(USUAL, np.inf), 0)
    np.testing.assert_allclose(pulsed[1], after_pulse * (1 - np.exp(-0.2)) / 0.2)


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
        ({"round": [ROUND | {"first_year": 2007}]}, "counted from the programme's start"),
        ({"round": [ROUND | {"lastyear": 2}]}, "Did you mean 'last_year'"),
        ({"entry": [{"sex": "f", "coverage": 0.5}, {"sex": "both", "coverage": 0.5}]}, "both give"),
        ({}, "vaccinates nobody"),
    ],
)
def test_mistakes_are_explained(parts, message):
    with pytest.raises(InputError, match=re.escape(message)):
        programme(**parts).check_against(USUAL, 80)
