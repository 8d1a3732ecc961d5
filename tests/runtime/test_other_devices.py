"""There is no GPU to test on. These check what can be checked without one."""

import os
import re
import subprocess
import sys
from dataclasses import replace

import jax
import numpy as np
import pytest

import hpvjax
from hpvjax.inference.assembly import _by_kvaerno
from hpvjax.inference.calibration import method_for
from hpvjax.inference.compiled_target import CompiledTarget
from hpvjax.inference.method import Options
from hpvjax.likelihoods.design import pad
from hpvjax.runtime import devices
from tests.runtime.programs import forecast_programs
from tests.support import small_dated_study

STUDY = hpvjax.load_study("hpv6")


def with_ageing(ageing):
    study = small_dated_study()
    return replace(study, structure=replace(study.structure, ageing=ageing))


def assert_lowers_for_cuda(spread, items, *shared):
    exported = jax.export.export(spread.program, platforms=["cuda"])(
        *spread.arguments(items, shared)
    )
    text = exported.mlir_module()
    assert "stablehlo.while" in text and not any(
        x in text for x in ("callback", "infeed", "outfeed")
    )
    # Without a stated precision, a GPU rounds the factors of a product in float32.
    products = [x for x in text.splitlines() if re.search(r"stablehlo\.(dot|convolution)", x)]
    assert all("HIGHEST" in line for line in products)
    return text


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
    items = sampling.runner.batch([sampling.runner.start(*start)] * datasets)
    assert_lowers_for_cuda(sampling.runner.block, items, np.int64(1))


def test_chains_in_float32_and_their_check_lower_for_cuda():
    compiled = CompiledTarget(hpvjax.target(STUDY))
    runner = method_for(compiled, Options(chains=2, float32=True)).runner
    start = (np.zeros((2, 14)), np.zeros(2), pad(compiled.target.observed), 16)
    run = runner.start(np.random.default_rng(0), *start)
    with jax.enable_x64(False):
        text = assert_lowers_for_cuda(runner.block, runner.batch([run]), np.int64(1))
    assert "f32>" in text
    assert_lowers_for_cuda(_by_kvaerno(compiled), np.ones((2, 14)))


@pytest.mark.parametrize("ageing", ["cohorts", pytest.param("groups", marks=pytest.mark.slow)])
def test_calendar_time_lowers_for_cuda_with_no_call_to_the_host(ageing):
    target = hpvjax.target(with_ageing(ageing))
    programs, values, data = (
        CompiledTarget(target),
        np.ones((2, target.dimension)),
        pad(target.observed),
    )
    runner = method_for(programs, Options(chains=2)).runner
    run = runner.start(np.random.default_rng(0), values, np.zeros(2), data, 16)
    assert "HIGHEST" in assert_lowers_for_cuda(runner.block, *runner.arguments(run))
    density = assert_lowers_for_cuda(programs.evaluate, values, data)
    # Updates that collide would be added in the order in which a GPU's threads finish.
    scatters = re.findall(r"stablehlo\.scatter.*\n.*\n.*stablehlo\.add", density)
    assert all("unique_indices = true" in text for text in scatters)
    assert_lowers_for_cuda(programs.reproduction_numbers, values)


@pytest.mark.parametrize("ageing", ["cohorts", "groups"])
def test_the_forecast_lowers_for_cuda_with_no_call_to_the_host(ageing):
    start, *_, years = forecast_programs(with_ageing(ageing), "girls")
    assert_lowers_for_cuda(*start)
    text = assert_lowers_for_cuda(*years)
    assert "f32>" in text and "HIGHEST" in text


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
