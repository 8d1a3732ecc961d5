"""Every sampler, and a recovery study, works with birth cohorts through a programme's years."""

import jax
import numpy as np
import pytest

import hpvjax
from hpvjax.inference.calibration import SAMPLERS
from hpvjax.inference.compiled_target import CompiledTarget
from hpvjax.inference.forward import Forward, kept_times
from hpvjax.inference.mode import find_mode
from hpvjax.solvers.solver import Solver
from tests.support import DECLARED, small_dated_study

SCREENED = DECLARED.parent / "screened"


@pytest.fixture(scope="module")
def study():
    study = small_dated_study(efficacy=0.9, uptake=0.3)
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
def test_the_mode_in_float32_is_that_of_float64(study):
    fit = hpvjax.calibrate(study, iterations=100, progress=False)
    compiled = CompiledTarget(hpvjax.target(study))
    draws = compiled.target.prior.to_position(fit.values())
    mode = compiled.to_values(find_mode(compiled.value_and_gradient, draws[0], draws))
    assert (abs(fit.summary()["map"] - mode) < 0.05 * fit.summary()["sd"]).all()


@pytest.mark.parametrize(("solver", "is_vectorised"), [("auto", True), ("kvaerno", False)])
def test_draws_go_through_a_programmes_years_together_unless_diffrax_solves_them(
    solver, is_vectorised
):
    assert hpvjax.target(hpvjax.load_study("us"), solver=solver).is_vectorised == is_vectorised


@pytest.mark.slow
def test_a_fit_reads_only_the_years_of_a_stratum_that_have_data_and_gets_the_same():
    study = hpvjax.load_study(SCREENED / "study.toml", parameters={"TRm": "uniform(0, 1)"})
    values = np.array([[0.5], [0.7]])
    every, few = (Forward(study, Solver(), for_a_fit=x) for x in (False, True))
    (terms, rates), (same_terms, kept) = (
        jax.jit(jax.vmap(x.predict))(values) for x in (every, few)
    )
    assert kept.shape[1] < rates.shape[1] / 2
    np.testing.assert_allclose(same_terms, terms, rtol=1e-10)
    np.testing.assert_allclose(kept, rates[:, kept_times(study)], rtol=1e-10, atol=1e-14)
