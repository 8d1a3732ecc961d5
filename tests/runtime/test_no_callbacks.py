"""ODE solves make no call to the host, and the user's own equinox code keeps its checks."""

import os

import jax
import jax.numpy as jnp
import pytest
from jax import lax

from hpvjax.model.dynamics import Equations, introduction
from hpvjax.solvers.adaptive_steps import time_course
from hpvjax.solvers.solver import ODE_SOLVERS
from tests.support import TRUTH, model_of


def susceptible(transmission, span, solver):
    """Two solves in a loop, at traced times, as in a forecast."""
    model = model_of(TRUTH | {"TRm": transmission})

    def advance(shares, _):
        solved = time_course(Equations(model), shares, span * jnp.array([0.5, 1]), solver)
        return jax.tree.map(lambda x: x[-1], solved), None

    males, females = lax.scan(advance, introduction(model), length=2)[0]
    return (males[0] + females[0]).sum()


@pytest.mark.parametrize("solver", ODE_SOLVERS)
def test_solves_and_their_gradients_export_for_cuda(solver):
    assert "EQX_ON_ERROR" not in os.environ
    function = jax.vmap(jax.value_and_grad(lambda x, span: susceptible(x, span, solver)))
    exported = jax.export.export(jax.jit(function), platforms=["cuda"])(jnp.ones(2), jnp.ones(2))
    # The lines of source locations name this file.
    code = [line for line in exported.mlir_module().splitlines() if not line.startswith("#loc")]
    assert any("stablehlo.while" in line for line in code)
    assert not [line for line in code if "callback" in line]


def test_the_users_own_diffrax_still_raises():
    jax.eval_shape(lambda span: susceptible(1.0, span, "tsit5"), 1.0)
    import diffrax
    import equinox

    term = diffrax.ODETerm(lambda t, y, args: -y)
    unordered = diffrax.SaveAt(ts=jnp.array([1.0, 0.5]))
    with pytest.raises(equinox.EquinoxRuntimeError, match="must be increasing"):
        diffrax.diffeqsolve(term, diffrax.Euler(), 0.0, 1.0, 0.5, 1.0, saveat=unordered)
