from functools import partial

import jax
import numpy as np

from hpvjax.runtime import compiling

ARGUMENTS = np.ones(1000), np.ones((1000, 100))


def compile_a_large_sum(compile_quickly=False):
    function = jax.jit(lambda x, y: (x[:, None] * y).sum(0))
    lower = partial(function.lower, *ARGUMENTS)
    return compiling.program_for(
        function, lower, jax.devices()[:1], compile_quickly=compile_quickly
    ).result()


def test_large_sums_stay_out_of_the_library_that_leaks():
    assert "__ynn_fusion" not in compile_a_large_sum().as_text()


def test_an_option_that_xla_no_longer_knows_is_left_out(monkeypatch):
    monkeypatch.setattr(compiling, "_QUICK_CPU_OPTIONS", {"xla_cpu_long_gone": ""})
    program = compile_a_large_sum(compile_quickly=True)
    np.testing.assert_array_equal(program(*ARGUMENTS), np.full(100, 1000.0))
    assert "__ynn_fusion" not in program.as_text()
