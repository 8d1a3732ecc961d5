"""The scheme of a passage, against the function and the matrix exponential that it stands for."""

import numpy as np
import pytest
from scipy.linalg import expm

from hpvjax.model.balance import Balance, Flows
from hpvjax.model.passage import USUAL_RTOL, Passage, Scheme

RATES = np.geomspace(1e-6, 1e9, 3000)  # times the span


def mean_share_left(scheme, rate):
    u = 1 / (1 + scheme.pole * rate)
    return u * np.polyval(scheme.weights[::-1], u)


@pytest.mark.parametrize("rtol", [1e-2, 1e-3, USUAL_RTOL, 1e-5, 1e-6, 1e-7, 1e-8, 1e-9])
def test_the_scheme_errs_by_a_few_times_rtol_at_any_rate(rtol):
    mean = mean_share_left(Scheme.at(rtol), RATES)
    np.testing.assert_allclose(mean, -np.expm1(-RATES) / RATES, rtol=10 * rtol)
    np.testing.assert_allclose(1 - RATES * mean, np.exp(-RATES), atol=10 * rtol)


def test_it_is_of_second_order_for_slow_rates_and_empties_a_fast_compartment():
    slow, fast = (mean_share_left(Scheme.at(USUAL_RTOL), x) for x in (1e-4, 1e9))
    assert slow == pytest.approx(1 - 1e-4 / 2, abs=1e-8)
    assert 1e9 * fast == pytest.approx(1, abs=1e-6)


@pytest.mark.parametrize("seed", range(10))
def test_a_passage_matches_the_matrix_exponential_and_loses_nobody(seed):
    rng = np.random.default_rng(seed)
    size, force = rng.integers(3, 10), rng.uniform(0, 5, 1)
    edges = [tuple(rng.choice(size, 2, replace=False).tolist()) for _ in range(2 * size)]
    rates = {edge: 10 ** rng.uniform(-2, 3) for edge in edges[1:]}
    slope = {edges[0]: None}
    block = np.zeros((2 * size, 2 * size))
    block[:size, size:] = np.eye(size)
    for (source, target), rate in Flows(rates, slope).at(force[0]).items():
        block[[source, target], source] += -rate, rate
    start = rng.dirichlet(np.ones(size))
    wanted = expm(block)[:size].reshape(size, 2, size) @ start

    for rtol, tolerance in ((USUAL_RTOL, 1e-3), (1e-9, 1e-6)):
        scheme = Scheme.at(rtol)
        flows = Flows({edge: scheme.pole * rate for edge, rate in rates.items()}, slope)
        passage = Passage(
            scheme, np.array(scheme.pole), flows, Balance.prepare(flows, 1.0, size), None
        )
        mean = passage.mean(force, list(start[:, None]))
        found = np.hstack([passage.end(force, list(start[:, None]), mean), mean])
        np.testing.assert_allclose(found, wanted, atol=tolerance)
        assert found[:, 0].sum() == pytest.approx(1, abs=1e-12)


def test_each_shorter_polynomial_serves_its_own_rates():
    scheme = Scheme.at(USUAL_RTOL)
    assert [len(weights) for _, weights in scheme.shorter] == [4, 5]
    for fastest, weights in scheme.shorter:
        z = -np.linspace(1e-6, fastest, 500)
        found = np.polynomial.Polynomial([0, *weights])(1 / (1 - scheme.pole * z))
        np.testing.assert_allclose(found, np.expm1(z) / z, rtol=3.1e-4)
        assert fastest > 2.7
