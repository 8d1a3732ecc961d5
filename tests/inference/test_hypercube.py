import numpy as np
import pytest

import hpvjax
from hpvjax.inference.compiled_target import CompiledTarget
from hpvjax.inference.hypercube import Hypercube, resample
from hpvjax.inference.method import Options


def test_each_stratum_of_each_coordinate_holds_one_point():
    target = hpvjax.target(hpvjax.load_study("hpv6"))
    method = Hypercube(CompiledTarget(target), Options(iterations=50))
    values = method.start(np.random.default_rng(0), target.observed).values
    priors = [prior for _, prior in target.study.columns]
    points = np.transpose([prior.level(x) for prior, x in zip(priors, values.T, strict=True)])
    strata = np.sort((50 * points).astype(int), axis=0)
    assert (np.arange(50) == strata.T).all()


def test_points_are_drawn_by_weight_and_failures_never():
    log_weights = np.array([0, np.log(3), np.nan, -np.inf]) - 5000
    indices, ess = resample(np.random.default_rng(0), log_weights, 10_000)
    assert set(indices) == {0, 1}
    assert indices.mean() == pytest.approx(0.75, abs=0.02)
    assert ess == pytest.approx(1 / (1 / 16 + 9 / 16 + 1e-4))
