"""Every sampler, and a recovery study, works with birth cohorts."""

import numpy as np
import pandas as pd
import pytest

import hpvjax
from hpvjax.inference.compiled_target import CompiledTarget
from hpvjax.inference.sampler_table import SAMPLERS
from tests.support import DECLARED

ROWS = pd.DataFrame(
    [("carriage", "female", "15-24", 10, 8, 12, "%"), ("carriage", "male", "25-44", 5, 4, 6, "%")],
    columns=["measure", "sex", "age", "value", "lower", "upper", "unit"],
)


@pytest.fixture(scope="module")
def study():
    study = hpvjax.load_study(DECLARED.parent / "small.toml", data=ROWS)
    assert study.structure.has_cohorts and len(study.labels) == 2
    return study


@pytest.fixture(scope="module")
def exact(study):
    """The posterior's means and sds, by quadrature over the quantiles of the priors."""
    levels = (np.arange(100) + 0.5) / 100
    values = study.prior_quantiles(np.stack(np.meshgrid(levels, levels), axis=-1).reshape(-1, 2))
    compiled = CompiledTarget(hpvjax.target(study))
    log_weights = compiled.evaluations(values, compiled.target.observed).log_likelihood.sum(axis=1)
    weights = np.exp(log_weights - log_weights.max())
    mean = np.average(values, axis=0, weights=weights)
    return mean, np.sqrt(np.average((values - mean) ** 2, axis=0, weights=weights))


@pytest.mark.release
@pytest.mark.parametrize("sampler", SAMPLERS)
def test_each_sampler_finds_the_posterior_that_quadrature_gives(study, exact, sampler):
    points = 20_000 if sampler == "lhs" else None
    fit = hpvjax.calibrate(study, sampler=sampler, iterations=points, progress=False)
    mean, sd = exact
    assert fit.converged
    assert (abs(fit.summary()["mean"] - mean) < 0.15 * sd).all()
    np.testing.assert_allclose(fit.summary()["sd"], sd, rtol=0.15)


@pytest.mark.release
def test_known_truths_are_recovered(study):
    result = hpvjax.recover(study, datasets=20, progress=False)
    assert result.converged and (result.coverage["coverage"] >= 0.8).all()


def test_a_costly_draw_is_solved_once_for_each_data_set(study):
    compiled = CompiledTarget(hpvjax.target(study))
    compiled.target.is_expensive = True
    values = study.prior_quantiles(np.array([[0.5, 0.5], [0.7, 0.4], [0.5, 0.5]]))
    observed = compiled.target.observed
    wanted = [compiled.evaluations(values, x).log_likelihood for x in (observed, 2 * observed)]
    solved, solve = [], compiled.evaluations
    compiled.evaluations = lambda draws, data: solved.append(len(draws)) or solve(draws, data)
    for k in (0, 1, 0):
        found = compiled.remembered(values, (1 + k) * observed).log_likelihood
        np.testing.assert_allclose(found, wanted[k], rtol=1e-12)
    assert solved == [2, 2] and not np.allclose(*wanted)


@pytest.mark.release
def test_the_guided_sampler_in_float32_finds_the_same_posterior_and_mode(study, exact, monkeypatch):
    usual = hpvjax.calibrate(study, progress=False).summary()
    for module in ("target", "mcmc", "plan", "assembly"):
        monkeypatch.setattr(f"hpvjax.inference.{module}.is_large", lambda _: True)
    fit = hpvjax.calibrate(study, progress=False)
    mean, sd = exact
    assert fit.converged and "leaps_smooth" in fit.group("sample_stats")
    assert (abs(fit.summary()["mean"] - mean) < 0.15 * sd).all()
    assert (abs(fit.summary()["map"] - usual["map"]) < 0.05 * sd).all()
    np.testing.assert_allclose(fit.summary()["sd"], sd, rtol=0.15)
    assert hpvjax.recover(study, datasets=3, progress=False).converged
