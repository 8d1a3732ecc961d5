"""There is no GPU to test on. These check what can be checked without one."""

import os
import subprocess
import sys

import jax
import numpy as np
import pytest

import hpvjax
from hpvjax.forecast.projection import Projector, states_before
from hpvjax.inference.compiled_target import CompiledTarget
from hpvjax.inference.plan import Options
from hpvjax.inference.sampler_table import method_for
from hpvjax.likelihoods.design import pad
from hpvjax.runtime import devices
from hpvjax.solvers.solver import Solver
from hpvjax.study.scenarios import Horizon, choose_scenarios
from tests.support import small_dated_study

STUDY = hpvjax.load_study("hpv6")


def assert_lowers_for_cuda(spread, members, *shared):
    exported = jax.export.export(spread.program, platforms=["cuda"])(
        *spread.arguments(members, shared)
    )
    text = exported.mlir_module()
    assert "stablehlo.while" in text and not any(
        x in text for x in ("callback", "infeed", "outfeed")
    )


@pytest.fixture(autouse=True)
def as_on_a_gpu(monkeypatch):
    """`on_cpu` asks JAX each time, so this reaches the modules that import it by name too."""
    monkeypatch.setattr(jax, "default_backend", lambda: "gpu")


def test_every_module_takes_its_branch_for_a_gpu():
    modules = [module for name, module in sys.modules.items() if name.startswith("hpvjax.")]
    asking = [module for module in modules if hasattr(module, "on_cpu")]
    assert set(asking) > {devices}
    assert not any(module.on_cpu() for module in asking)


@pytest.mark.parametrize(
    ("sampler", "solver", "datasets"),
    [
        ("adaptive", "auto", 1),
        pytest.param("nuts", "auto", 1, marks=pytest.mark.slow),
        ("adaptive", "kvaerno", 2),
    ],
)
def test_sampling_and_recovery_lower_for_cuda_with_no_call_to_the_host(sampler, solver, datasets):
    target = hpvjax.target(STUDY, solver=solver)
    sampling = method_for(CompiledTarget(target), Options(sampler=sampler, chains=2), datasets)
    start = (np.random.default_rng(0), np.zeros((2, 14)), np.zeros(2), pad(target.observed), 16)
    members = sampling.runner.members([sampling.runner.start(*start)] * datasets)
    assert_lowers_for_cuda(sampling.runner.block, members, np.int64(1))


def test_calendar_time_and_the_checks_lower_for_cuda_with_no_call_to_the_host():
    target = hpvjax.target(small_dated_study())
    programs, values, data = (
        CompiledTarget(target),
        np.ones((2, target.dimension)),
        pad(target.observed),
    )
    runner = method_for(programs, Options(chains=2)).runner
    members = runner.members(
        [runner.start(np.random.default_rng(0), values, np.zeros(2), data, 16)]
    )
    assert_lowers_for_cuda(runner.block, members, np.int64(1))
    assert_lowers_for_cuda(programs.evaluate, values, data)
    assert_lowers_for_cuda(programs.by_kvaerno, values)
    assert_lowers_for_cuda(programs.reproduction_numbers, values)


def test_the_forecast_lowers_for_cuda_with_no_call_to_the_host():
    values = np.ones((4, 14))
    scenarios = choose_scenarios(STUDY, ["paper"], Horizon(5), values)
    assert_lowers_for_cuda(states_before(STUDY, Solver(), 4), values)
    projector = Projector(STUDY, scenarios.clock, Solver(float32=True), 4)
    states = projector.projection.blank_states
    arguments = projector.arguments(scenarios.reported[0], values, states, np.ones(4) / 2)
    assert_lowers_for_cuda(projector.program(), *arguments)


@pytest.mark.release
def test_four_devices_give_what_two_do(tmp_path):
    script = """
import sys, numpy, hpvjax
from hpvjax.cli.process import configure_jax
configure_jax()
study = hpvjax.load_study("hpv6")
fit = hpvjax.calibrate(study, chains=5, iterations=40)
forecast = hpvjax.vaccinate(fit, years=3, draws=5)
recovery = hpvjax.recover(study, datasets=3, chains=5, iterations=40)
results = [fit.values().ravel(), forecast.table["mean"], recovery.table["mean"]]
numpy.save(sys.argv[1], numpy.hstack(results))
print(len(fit.run["devices"]))
"""
    for count in ("2", "4"):
        command = [sys.executable, "-c", script, tmp_path / count]
        done = subprocess.run(
            command, env=os.environ | {"JAX_NUM_CPU_DEVICES": count}, capture_output=True, text=True
        )
        assert done.stdout.strip() == count, done.stderr
    np.testing.assert_allclose(np.load(tmp_path / "4.npy"), np.load(tmp_path / "2.npy"), rtol=1e-6)
