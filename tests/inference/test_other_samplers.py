import functools
import os
import subprocess
import sys
from pathlib import Path

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest

import hpvjax
from hpvjax.samplers.chains import Runner
from hpvjax.samplers.nuts import Nuts
from tests.support import FAULTS, TRUTH, assert_meets_reference, run

STUDY = hpvjax.load_study("hpv6-11")
SMALL = hpvjax.load_study(
    "hpv6", parameters={k: v for k, v in TRUTH.items() if k not in ("PSCm", "PSCf")}
)


@pytest.mark.release
def test_nuts_meets_the_reference():
    # sigma has a long tail: at the default ESS, one visit to it can move its sd by 15%.
    fit = hpvjax.calibrate(STUDY, sampler="nuts", min_ess=5000, progress=False)
    assert fit.converged and "divergences" in fit.verdict()[-1]
    assert_meets_reference(fit, "hpv6-11")
    statistics = fit.groups["sample_stats"]
    assert statistics["diverging"].sum() == fit.run["divergences"]
    assert statistics["tree_depth"].mean() == pytest.approx(fit.run["mean_tree_depth"], abs=0.01)


def test_nuts_rejects_where_the_density_and_its_gradient_fail():
    runner = Runner(Nuts(), lambda x, _: -0.5 * x @ x + 0 * jnp.sqrt(1 - x[0]), chains=4)
    chains = runner.start(np.random.default_rng(0), np.zeros((4, 2)), np.zeros(4), np.ones(1), 4000)
    while chains.iteration < 3000:
        runner.advance([chains], 3000)
    draws = chains.since(500).position[..., 0]
    assert draws.max() < 1 and chains.chains.totals[:, 1].min() > 0
    assert draws.mean() == pytest.approx(-0.2876, abs=0.06)  # of a normal, cut off at 1


@pytest.mark.slow
def test_a_failed_solve_in_a_time_courses_gradient_does_not_raise():
    study = hpvjax.load_study("hpv6", data=STUDY.data.assign(time=5.0), likelihood="paper")
    gradient = jax.jit(jax.value_and_grad(hpvjax.target(study).logdensity_fn))
    assert np.isfinite(gradient(jnp.zeros(14))[1]).all()
    assert gradient(jnp.zeros(14).at[0].set(jnp.nan))[0] == -np.inf


@pytest.mark.release
def test_every_sampler_agrees_on_a_small_problem():
    table = hpvjax.compare_samplers(SMALL, budget=200_000, progress=False).set_index("sampler")
    assert table.filter(like="distance").to_numpy().max() < 0.15
    assert table["least_ess"].min() > 1000
    spent = table["evaluations"] + 3 * table["gradients"]
    np.testing.assert_allclose(spent, 200_000, rtol=0.02)


@pytest.mark.slow
def test_the_hypercube_keeps_only_points_that_pass(tmp_path):
    options = ("calibrate", "hpv6-11", "--sampler=lhs", "--iterations=5000", "--out", tmp_path)
    refused = run(*options, "--rows-inside=22")
    assert refused.returncode == 2 and "None of the 5,000 points fits" in refused.stderr
    done = run(*options, "--rows-inside=10")
    assert done.returncode == 3 and "Latin hypercube are worth" in done.stdout
    fit = hpvjax.load_fit(tmp_path)
    target, data = hpvjax.target(fit.study), fit.study.data
    rows = jax.jit(jax.vmap(target.evaluate, (0, None)))(fit.values(50), target.observed).rows
    inside = (data["lower"].to_numpy() <= rows) & (rows <= data["upper"].to_numpy())
    assert inside.sum(axis=1).min() >= 10


def test_any_samplers_draws_become_a_fit(australia, tmp_path):
    target = hpvjax.target(STUDY)
    positions = jax.jit(target.to_position)(australia.values()).reshape(
        australia.run["chains"], -1, 14
    )
    fit = hpvjax.fit_from_draws(target, positions, sampler="mine")
    pd.testing.assert_frame_equal(
        fit.summary()[["mean", "sd"]], australia.summary()[["mean", "sd"]]
    )
    hpvjax.write_report(fit, tmp_path)
    assert "Sampler: mine" in (tmp_path / "report.html").read_text()
    with pytest.raises(hpvjax.InputError, match=r"expected \(chains, draws, 14\)"):
        hpvjax.fit_from_draws(target, np.zeros((14, 3)))
    with pytest.raises(hpvjax.InputError, match="The seed is -1"):
        hpvjax.fit_from_draws(target, positions, seed=-1)


@pytest.mark.release
def test_many_short_chains_meet_the_reference_by_nested_r_hat():
    fit = hpvjax.calibrate(STUDY, chains=259, progress=False)
    assert fit.converged and "nested R-hat" in fit.verdict()[0]
    assert_meets_reference(fit, "hpv6-11")


def devices_of_short_fits(pairs):
    """Fit with each solver and sampler. Return the devices used, or False for a non-finite draw."""
    load = functools.partial(
        hpvjax.load_study,
        FAULTS / "nuts_time_course" / "study.toml",
        model={"age_edges": [15, 30, 60]},
    )
    studies = {"equilibrium": load(data=load().data.drop(columns="time"))}
    studies |= dict.fromkeys(("kvaerno", "tsit5"), load())
    counts = []
    for solver, sampler in pairs:
        sizes = {"chains": 2, "iterations": 40, "max_draws": 80}
        fit = hpvjax.calibrate(studies[solver], solver=solver, sampler=sampler, **sizes)
        counts.append(np.isfinite(fit.values()).all() and len(fit.run["devices"]))
    return counts


@pytest.mark.slow
def test_gradients_walks_and_hypercubes_run_through_an_ode_solver():
    pairs = [("tsit5", "nuts"), ("tsit5", "paper"), ("tsit5", "lhs")]
    assert devices_of_short_fits(pairs) == [2] * 3


@pytest.mark.release
@pytest.mark.parametrize("devices", ["1", "2"])
def test_every_sampler_runs_with_every_solver(devices):
    script = """
import itertools
from hpvjax.cli.process import configure_jax
configure_jax()
from tests.inference.test_other_samplers import devices_of_short_fits
solvers = "equilibrium kvaerno tsit5".split()
samplers = "adaptive paper nuts metropolis lhs".split()
print(*devices_of_short_fits(itertools.product(solvers, samplers)))
"""
    done = subprocess.run(
        [sys.executable, "-c", script],
        cwd=Path(__file__).parents[2],
        env=os.environ | {"JAX_NUM_CPU_DEVICES": devices},
        capture_output=True,
        text=True,
    )
    assert done.stdout.split() == [devices] * 15, done.stderr


@pytest.mark.release
def test_nuts_keeps_no_draw_from_its_adaptation(tmp_path):
    options = {"sampler": "nuts", "chains": 2, "out": tmp_path, "min_ess": 1, "progress": False}
    early = hpvjax.calibrate(SMALL, iterations=400, **options)
    assert not early.converged and "still adapting" in early.verdict()[0]
    later = hpvjax.calibrate(SMALL, iterations=600, resume=True, **options)
    assert (
        later.run["warmup"] == 500
        and len(later.values()) == 200
        and "still_adapting" not in later.run
    )
