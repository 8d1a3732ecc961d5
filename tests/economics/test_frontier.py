"""The frontier, acceptability and the value of information, on cases where tools have failed."""

import itertools
from fractions import Fraction

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy.special import ndtri

from hpvjax.economics.frontier import acceptability_at, frontier_of
from hpvjax.study import numbers

ON, OUT, MIXED = "frontier", "dominated", "extendedly dominated"
NAN = np.nan


@pytest.mark.parametrize(
    ("cost", "health", "status", "icer"),
    [
        (
            [5e3, 12e3, 10e3, 25e3, 35e3, 55e3],
            [1, 1.5, 2, 3, 4, 5],
            [ON, OUT, ON, MIXED, ON, ON],
            [NAN, NAN, 5000, NAN, 12_500, 20_000],
        ),
        ([0, 4, -1], [0, 1, 2], [OUT, OUT, ON], [NAN] * 3),
        ([0, 4, 4], [0, 2, 2], [ON] * 3, [NAN, 2, 2]),
        ([0, -3, 5], [0, 1, 3], [OUT, ON, ON], [NAN, NAN, 4]),
        ([0, 3], [0, 0], [ON, OUT], [NAN] * 2),
        ([0, 1, 2], [0, 1, 2], [ON] * 3, [NAN, 1, 1]),
    ],
    ids=["worked", "one dominates", "a tie", "saves money", "gains nothing", "on one line"],
)
def test_frontiers(cost, health, status, icer):
    found = frontier_of(np.array(cost, float), np.array(health, float))
    assert found.status == status
    np.testing.assert_allclose(found.icer, icer)


@settings(max_examples=300)
@given(st.lists(st.tuples(st.integers(-4, 8), st.integers(-2, 8)), min_size=1, max_size=7))
def test_the_frontier_is_that_of_brute_force(points):
    def status(cost, health):
        if any(c <= cost and h >= health and (c, h) != (cost, health) for c, h in points):
            return OUT
        for (c0, h0), (c1, h1) in itertools.permutations(points, 2):
            if h0 < health < h1 and c0 + (c1 - c0) * Fraction(health - h0, h1 - h0) < cost:
                return MIXED
        return ON

    assert frontier_of(*np.array(points, float).T).status == [status(*x) for x in points]


def test_the_value_of_information_has_its_closed_form():
    gap = 1 + 5**0.5 * ndtri((np.arange(200_000) + 0.5) / 200_000)
    found = acceptability_at(1, np.zeros((2, len(gap))), np.stack([0 * gap, gap]))
    assert found.evpi == pytest.approx(0.479811, abs=1e-5)


def test_the_programme_that_wins_most_often_need_not_be_the_best_and_ties_are_shared():
    health = np.array([[1, 1, 1, 0], [0, 0, 0, 9], [1, 1, 1, 0]], float)
    found = acceptability_at(1, 0 * health, health)
    assert found.probability.tolist() == [0.375, 0.25, 0.375]
    assert found.best.tolist() == [False, True, False] and found.evpi == 0.75


def test_numbers_read_plainly():
    texts = map(numbers.amount, [-1e-9, 0.5234, 6744.4, 25_349, 4_012_345, -2e9])
    assert list(texts) == ["0", "0.523", "6,744", "25,300", "4.01 million", "-2.00 billion"]
    assert numbers.estimate(4.01e6, 3.2e6, 5.13e6) == "4.01 million (3.20 to 5.13)"
