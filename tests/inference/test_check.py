"""A fit counts as converged only if its solves agree with Kvaerno's."""

import numpy as np
import pytest

import hpvjax
from hpvjax.inference import assembly
from hpvjax.inference.compiled_target import CompiledTarget
from tests.support import TRUTH


@pytest.fixture(scope="module")
def compiled():
    return CompiledTarget(hpvjax.target(hpvjax.load_study("hpv6")))


def at_r0(compiled, r0):
    values = np.array([[TRUTH[label] for label in compiled.target.labels]])
    is_transmission = np.char.startswith(compiled.target.labels, "TR")
    return values * np.where(is_transmission, r0 / compiled.reproduction_numbers(values), 1)


@pytest.mark.slow
@pytest.mark.parametrize("r0", [0.95, 1.02])
def test_an_equilibrium_that_takes_centuries_to_reach_passes(compiled, r0):
    values = at_r0(compiled, r0)
    own = compiled.rates(values)
    assert not np.allclose(assembly._by_kvaerno(compiled)(values)[1], own, rtol=0.01, atol=1e-4)
    record = assembly._kvaerno_check(compiled, values)
    assert record["kvaerno_check"]["largest_relative_error"] < 1e-3 and "failed_check" not in record


@pytest.mark.slow
def test_a_check_that_cannot_be_solved_has_failed(compiled, monkeypatch):
    solve = assembly._by_kvaerno(compiled)
    monkeypatch.setattr(assembly, "_by_kvaerno", lambda *_: lambda x: (None, np.nan * solve(x)[1]))
    record = assembly._kvaerno_check(compiled, at_r0(compiled, 1.5))
    assert record["failed_check"] and record["kvaerno_check"]["failed"] == 16
