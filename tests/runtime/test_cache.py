"""A cached program is used wherever only numbers differ, and nowhere else."""

import os
import shutil
import subprocess
import sys
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import jax
import numpy as np
import pytest

import hpvjax
from hpvjax.inference.compiled_target import CompiledTarget
from hpvjax.runtime import cache, compiling
from hpvjax.runtime.batching import folded
from hpvjax.runtime.devices import DeviceMap
from hpvjax.runtime.tracing import canonical_text
from hpvjax.samplers.metropolis import FixedProposal
from hpvjax.tables import clean_table
from tests.runtime.programs import forecast_programs
from tests.support import small_dated_study

STUDY = hpvjax.load_study("hpv6-11")
ROWS = STUDY.data[["measure", "sex", "age", "value", "lower", "upper"]]
SMALL_PROGRAM = """
import jax, numpy, hpvjax.inference.joint_prior as joint, hpvjax.study.priors as priors
from hpvjax.runtime.devices import DeviceMap
prior = joint.JointPrior([priors.parse_prior("uniform(0, 4)")])
print(DeviceMap(prior.to_values, 2)(numpy.zeros((2, 1)))[0, 0])
"""


@pytest.fixture
def compiled(tmp_path, monkeypatch):
    """An empty cache, and the list of what is compiled. Emptying it stands for a new process."""
    monkeypatch.setenv("HPVJAX_CACHE_DIR", str(tmp_path))
    monkeypatch.setattr(compiling, "_in_memory", {})
    programs, real = [], compiling.compile_program
    monkeypatch.setattr(
        compiling, "compile_program", lambda x, *rest: programs.append(x) or real(x, *rest)
    )
    return programs


def midpoint(high=4, *, new_process=True):
    if new_process:
        compiling._in_memory.clear()
    study = hpvjax.load_study("hpv6", parameters={"WIPm": f"uniform(0, {high})"})
    return DeviceMap(hpvjax.target(study).prior.to_values, 2)(np.zeros((2, 14)))[0, 2]


def key_of(spread, members, *shared):
    return canonical_text(spread.description(spread.arguments(members, shared)))


def density_key(study, **options):
    target = hpvjax.target(study, **options)
    compiled = CompiledTarget(target)
    return key_of(compiled.evaluate, target.prior.median[None], compiled.pad(target.observed))


@pytest.mark.parametrize("likelihood", ["paper", "intervals"])
def test_other_numbers_share_a_program_and_get_their_own_answers(likelihood):
    usual = hpvjax.load_study("hpv6-11", likelihood=likelihood)
    for name, changes in (
        ("hpv6", {}),
        ("hpv6-11", {"data": ROWS.assign(value=ROWS["value"] * 1.05, upper=ROWS["upper"] * 2)}),
        ("hpv6-11", {"parameters": {"Gamma": 0.1, "theta": 0.8, "DWTm": "gamma(50, 0.01)"}}),
    ):
        study = hpvjax.load_study(name, likelihood=likelihood, **changes)
        assert density_key(study) == density_key(usual)
    target = hpvjax.target(study)
    positions = target.prior.to_position(study.prior_quantiles(np.full((1, target.dimension), 0.7)))
    first = CompiledTarget(hpvjax.target(usual)).densities(
        positions, usual.data["value"].to_numpy()
    )
    cached = CompiledTarget(target).densities(positions, target.observed)
    assert cached[0] == pytest.approx(float(jax.jit(target.logdensity_fn)(positions[0])), rel=1e-9)
    assert abs(cached - first) > 0.01


def test_another_structure_never_shares_a_program():
    variants = [
        {},
        {"likelihood": "intervals"},
        {"model": {"age_gap": 1}},
        {"model": {"activity_shares": [0.5, 0.37, 0.13]}, "parameters": {"activity_rates": 1}},
        {"model": {"seropositivity": "persistent"}},
        {"parameters": {"DIm": 10}},
        {"parameters": {"TRm": "beta(1, 1)"}},
        {"parameters": {"TRm": {"formula": "TRf"}}},
        {"parameters": {"TRm": {"formula": "TRf / 2"}}},
        {"data": ROWS.assign(time=5.0)},
        {"data": ROWS.assign(time=6.0)},
    ]
    keys = [density_key(hpvjax.load_study("hpv6-11", **changes)) for changes in variants]
    keys += [
        density_key(STUDY, solver=x, rtol=y) for x in ("kvaerno", "tsit5") for y in (0.1, 0.01)
    ]
    for year in (2007, 2008):
        rounds = [{"sex": "female", "ages": "15-24", "uptake": "uptake", "first_year": year}]
        keys.append(
            density_key(small_dated_study(programme={"efficacy": "efficacy", "round": rounds}))
        )
    assert len(set(keys)) == len(keys)


def test_a_wrapper_does_not_take_the_key_of_the_function_whose_name_it_borrows():
    assert canonical_text(folded) == "hpvjax.runtime.batching.folded"
    for wrapper in (jax.grad, jax.vmap, jax.checkpoint):
        with pytest.raises(TypeError, match="no canonical text"):
            canonical_text(wrapper(folded))


def test_other_people_share_a_program():
    people = {"activity_shares": [0.5, 0.37, 0.11, 0.02], "population": list(range(1, 10))}
    assert density_key(hpvjax.load_study("hpv6-11", model=people)) == density_key(STUDY)


def test_countries_share_a_program_whatever_their_blanks():
    india = hpvjax.load_study("india")
    rows = clean_table(india.data)
    with_blanks = hpvjax.load_study("india", data=rows.iloc[7:], country="Malta")
    assert density_key(with_blanks) == density_key(india)


def test_programmes_share_a_forecasts_program():
    def key(programme):
        return key_of(*forecast_programs(STUDY, programme)[-1])

    # Men have a vaccinated copy only where some are vaccinated.
    assert key("paper") == key("girls") != key("girls-and-boys") == key("australia")


def test_a_program_is_compiled_once_for_all_processes_and_numbers(compiled):
    assert [midpoint(4), midpoint(6, new_process=False), midpoint(8)] == [2, 3, 4]
    assert len(compiled) == 1


def test_another_precision_library_or_setting_compiles_anew(compiled, monkeypatch):
    assert midpoint().dtype == np.float64
    prior = hpvjax.target(STUDY).prior
    with jax.enable_x64(False):
        assert DeviceMap(prior.to_values, 2)(np.zeros((2, 14))).dtype == np.float32
    monkeypatch.setenv("XLA_FLAGS", os.environ.get("XLA_FLAGS", "") + " ")
    midpoint()
    assert len(compiled) == 3
    monkeypatch.setattr(cache, "_installed", cache._installed.__wrapped__)
    for library in ("jaxlib", "diffrax"):
        monkeypatch.setattr(cache, "version", lambda name, new=library: name == new)
        midpoint()
    assert len(compiled) == 5


def test_another_device_count_or_source_compiles_anew(tmp_path):
    package = shutil.copytree(Path(hpvjax.__file__).parent, tmp_path / "hpvjax")

    def run(devices):
        env = os.environ | {"HPVJAX_CACHE_DIR": str(tmp_path), "JAX_NUM_CPU_DEVICES": devices}
        command = [sys.executable, "-c", SMALL_PROGRAM]
        answer = subprocess.check_output(command, cwd=tmp_path, env=env)
        return float(answer), len(list(tmp_path.glob("programs/*")))

    with ThreadPoolExecutor() as pool:  # two commands at once
        assert [x for x, _ in pool.map(run, "11")] == [2, 2]
    assert run("2") == (2, 2)
    source = package / "study" / "coordinates.py"
    source.write_text(source.read_text("utf-8").replace("1 / (1 + exp", "1 / (3 + exp"), "utf-8")
    assert run("2") == (1, 3)


@pytest.mark.parametrize("damage", [lambda x: x[: len(x) // 2], lambda x: b"", lambda x: x[::-1]])
def test_a_damaged_entry_is_mended(compiled, tmp_path, damage):
    midpoint()
    (entry,) = tmp_path.glob("programs/*")
    entry.write_bytes(damage(entry.read_bytes()))
    assert midpoint() == midpoint() == 2 and len(compiled) == 2


@pytest.mark.parametrize("folder", ["", __file__])
@pytest.mark.filterwarnings("ignore:The cache of compiled programs")
def test_no_cache_or_an_unwritable_one_costs_only_time(compiled, monkeypatch, folder):
    monkeypatch.setenv("HPVJAX_CACHE_DIR", folder)
    assert midpoint() == midpoint() == 2 and len(compiled) == 2


def test_the_least_used_entries_make_room_and_other_files_stay(compiled, tmp_path, monkeypatch):
    monkeypatch.setattr(cache, "MOST_BYTES", 2500)
    for age, name in enumerate("ab"):
        cache.write(name * 64, bytes(1000))
        os.utime(tmp_path / "programs" / (name * 64), (age, age))
    (tmp_path / "programs" / "notes").write_bytes(bytes(9000))
    assert cache.read("a" * 64) == bytes(1000)
    cache.write("c" * 64, bytes(1000))
    assert sorted(path.name[0] for path in tmp_path.glob("programs/*")) == ["a", "c", "n"]


def test_code_from_elsewhere_is_not_cached(compiled, tmp_path):
    class Mine(FixedProposal):
        def doubled(self, x):
            return 2 * x * self._step_sizes

    for function in (Mine(np.ones(1)).doubled, lambda x: 2 * x):
        assert DeviceMap(function, 2)(np.ones((2, 1))).sum() == 4
    assert not compiling._in_memory and not list(tmp_path.iterdir())


def test_a_plain_function_of_the_package_is_cached(compiled, tmp_path):
    assert DeviceMap(folded, 2)(np.ones((2, 1, 1))).sum() == 2
    assert len(list(tmp_path.glob("programs/*"))) == 1


def test_a_program_that_calls_lapack_is_not_stored(compiled, tmp_path):
    for name, function in (("solve", jax.numpy.linalg.inv), ("plain", jax.numpy.exp)):
        lower = jax.jit(function).lower(np.eye(2))
        compiling.program_for(name, lambda lower=lower: lower, jax.devices()[:1]).result()
    assert len(compiled) == 2 and len(list(tmp_path.glob("programs/*"))) == 1
