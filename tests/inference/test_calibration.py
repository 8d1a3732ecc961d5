import jax
import numpy as np
import pytest

import hpvjax
from hpvjax.inference.arviz_versions import arviz
from tests.support import POSTERIOR, assert_meets_reference


@pytest.mark.parametrize("name", ["hpv6-11", "hpv6"])
def test_default_calibration_meets_the_reference(name, australia):
    fit = (
        australia
        if name == "hpv6-11"
        else hpvjax.calibrate(hpvjax.load_study(name), progress=False)
    )
    assert fit.converged
    assert_meets_reference(fit, name)
    inside = fit.table()["inside"]
    assert [inside.sum(), len(inside)] == POSTERIOR[name]["inside_reported_interval"]
    assert fit.run["failed_solves"] == 0


def test_the_mode_is_a_stationary_point_above_every_draw(australia):
    target = hpvjax.target(australia.study)
    position = jax.jit(target.unconstrain)(australia.summary()["map"].to_dict())
    value, gradient = jax.jit(jax.value_and_grad(target.logdensity_fn))(position)
    assert np.abs(gradient).max() < 1e-3
    assert value > australia.groups["sample_stats"]["lp"].max()


def test_the_seed_decides_the_draws(australia):
    first, again, other = (
        hpvjax.calibrate(australia.study, seed=seed, iterations=100, progress=False)
        for seed in (1, 1, 2)
    )
    np.testing.assert_array_equal(first.values(), again.values())
    assert not np.array_equal(first.values(), other.values())
    assert first.run["iterations"] == 100 and not first.converged


def test_a_run_resumes_past_a_thinning_and_only_from_its_own_checkpoint(australia, tmp_path):
    def fit(name, iterations, **options):
        options |= {"max_draws": 2048, "out": tmp_path / name, "progress": False}
        return hpvjax.calibrate(australia.study, iterations=iterations, **options)

    fit("parts", 45)
    whole, parts = fit("whole", 150), fit("parts", 150, resume=True)
    assert whole.run["thin"] == 8
    np.testing.assert_array_equal(parts.values(), whole.values())
    with np.load(tmp_path / "whole" / "checkpoint.npz") as stored:
        one_chain = {key: x[:1] if x.ndim else x for key, x in stored.items()}
    np.savez(tmp_path / "parts" / "checkpoint.npz", **one_chain)
    with pytest.raises(hpvjax.InputError, match="is of another run"):
        fit("parts", 200, resume=True)


@pytest.mark.release
def test_the_papers_sampler_gives_the_same_posterior(australia):
    fit = hpvjax.calibrate(australia.study, sampler="paper", chains=8, progress=False)
    assert fit.converged
    assert_meets_reference(fit, "hpv6-11")


@pytest.mark.arviz
def test_a_saved_fit_opens_here_and_in_plain_arviz(australia, tmp_path):
    australia.save(tmp_path / "run")
    loaded = hpvjax.load_fit(tmp_path / "run")
    assert loaded.summary().equals(australia.summary()) and loaded.table().equals(australia.table())
    for opened in (arviz().from_netcdf(tmp_path / "run" / "posterior.nc"), loaded.to_arviz()):
        assert "TRm" in opened["prior"] and "lp" in opened["sample_stats"]
        assert float(opened["posterior"]["TRm"].mean()) == pytest.approx(0.6325, abs=0.02)
        for group in ("log_likelihood", "posterior_predictive", "observed_data"):
            assert opened[group]["row"].values[0] == "incidence, male 15-19"


@pytest.mark.release
def test_the_flexible_study_puts_every_row_inside_its_interval():
    fit = hpvjax.calibrate(hpvjax.load_study("hpv6-11-flexible"), progress=False)
    assert fit.converged and fit.table()["inside"].sum() == 22
    assert fit.groups["posterior"]["age_factor_m"].sel(age="15-19").mean() < 0.7


@pytest.mark.slow
def test_the_us_study_converges_with_every_row_of_infection_inside_its_interval():
    fit = hpvjax.calibrate(hpvjax.load_study("us"), progress=False)
    assert fit.converged and not fit.misses_data
    # docs/validation.md counts this row, in which the model is 0.7 points above the interval.
    outside = fit.table().query("not inside")[["measure", "sex", "age", "year"]]
    assert outside.to_numpy().tolist() == [["vaccinated", "female", "25-29", "2009-2010"]]
    assert fit.run["failed_solves"] == 0


@pytest.mark.slow
def test_float32_meets_the_reference(australia):
    fit = hpvjax.calibrate(australia.study, float32=True, progress=False)
    assert fit.converged and not np.array_equal(fit.values(9), australia.values(9))
    assert_meets_reference(fit, "hpv6-11")
