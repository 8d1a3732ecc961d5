"""The endemic equilibrium, without integrating in time.

Given the force of infection, one sex's equilibrium is a recursion over age. A sweep takes females'
infectiousness to males' and back, and the equilibrium is its fixed point. Gradients come from the
implicit function theorem, by a second fixed point (Christianson 1994, "Reverse accumulation and
attractive fixed points").
"""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from hpvjax.model.balance import Balance, Weight, infectiousness
from hpvjax.model.dynamics import Model, State, initial_state
from hpvjax.model.mixing import Mixing
from hpvjax.solvers.batching import batch_last
from hpvjax.solvers.fixed_point import Batch, linear_fixed_point, positive_fixed_point
from hpvjax.solvers.time_course import state_after

# Of infectiousness, as starts for the search.
_TYPICAL = 0.03
_FAINT = 1e-8
_YEARS_TO_DECIDE = 400.0
_DECIDING_RTOL = 1e-4


class _Sex(NamedTuple):
    """What one sex's equilibrium depends on. Arrays by group are [age, activity]."""

    mixing: Mixing
    transmission: Array
    infectious: dict[int, Weight]
    balance: Balance


_Sexes = tuple[_Sex, _Sex]
_Shares = list[list[Batch]]  # by sex and compartment


def equilibrium(model: Model, any_order: bool = False) -> State:
    """The state at which the infection's introduction settles. NaN if the solve fails."""
    start = jnp.full((model.structure.ages, model.structure.activities), _TYPICAL)
    if not model.declaration.r0_decides:
        start = _near_where_it_settles(lax.stop_gradient(model), start)
    solve = _solve_to_any_order if any_order else _solve
    males, females = solve(_sexes(model), start)
    return jnp.stack([jnp.stack([m.T, f.T]) for m, f in zip(males, females, strict=True)])[:, None]


def _near_where_it_settles(model: Model, like: Array) -> Array:
    """Reinfection can sustain what a faint infection cannot start. Then the time course decides."""
    grown = _forward(_sexes(model), jnp.full_like(like, _FAINT))[1]
    died_out = grown.max() == 0
    years = jnp.where(died_out, _YEARS_TO_DECIDE, 0)
    state = state_after(model, initial_state(model), years, _DECIDING_RTOL)
    settled = infectiousness(model.rates.infectious, state)[0, 1].T
    return jnp.where(died_out, jnp.maximum(settled, _FAINT), grown)


def _sexes(model: Model) -> _Sexes:
    ageing = jnp.asarray(model.population.ageing)[:, None]

    def one(sex: int) -> _Sex:
        rates = jax.tree.map(lambda rate: rate[sex].T, model.rates)
        balance = Balance.prepare(rates.flows, ageing, len(model.history.compartments))
        fields = _Sex(model.mixing[sex], rates.transmission, rates.infectious, balance)
        return jax.tree.map(jnp.asarray, fields)

    return one(0), one(1)


def _respond(sexes: _Sexes, partners: Batch) -> tuple[_Shares, Batch]:
    """From females' infectiousness to both sexes' shares, and to females' infectiousness again."""
    shares = []
    for sex in sexes:
        force = sex.transmission * sex.mixing.exposure(partners)
        own, partners = sex.balance.age_profile(force, sex.infectious)
        shares.append(own)
    return shares, partners


@batch_last
def _forward(sexes: _Sexes, start: Batch) -> tuple[_Shares, Batch]:
    root = positive_fixed_point(lambda x: _respond(sexes, x)[1], start)
    return _respond(sexes, root)[0], root


@batch_last
def _backward(sexes: _Sexes, root: Batch, cotangent: _Shares) -> _Sexes:
    _, through_both = jax.vjp(_respond, sexes, root)
    _, through_sweep = jax.vjp(lambda x: _respond(sexes, x)[1], root)
    _, direct = through_both((cotangent, jnp.zeros_like(root)))
    of_root = linear_fixed_point(lambda v: through_sweep(v)[0], direct)
    of_sexes, _ = through_both((cotangent, of_root))
    return of_sexes


@jax.custom_vjp
def _solve(sexes: _Sexes, start: Batch) -> _Shares:
    return _forward(sexes, start)[0]


def _solve_forward(sexes: _Sexes, start: Batch) -> tuple[_Shares, tuple[_Sexes, Batch]]:
    shares, root = _forward(sexes, start)
    return shares, (sexes, root)


def _solve_backward(saved: tuple[_Sexes, Batch], cotangent: _Shares) -> tuple[_Sexes, None]:
    return _backward(*saved, cotangent), None


_solve.defvjp(_solve_forward, _solve_backward)


def _solve_to_any_order(sexes: _Sexes, start: Batch) -> _Shares:
    """The same theorem with a dense Jacobian, which JAX can differentiate again, in either mode."""
    root = _forward(lax.stop_gradient(sexes), start)[1][..., None]
    batch_of_one = jax.tree.map(lambda x: x[..., None], sexes)

    def solve_linear(linear_map: Callable[[Batch], Batch], right: Batch) -> Batch:
        matrix = jax.jacfwd(linear_map)(right).reshape(right.size, right.size)
        return jnp.linalg.solve(matrix, right.ravel()).reshape(right.shape)

    root = lax.custom_root(
        lambda x: _respond(batch_of_one, x)[1] - x, root, lambda _, known: known, solve_linear
    )
    return jax.tree.map(lambda x: x[..., 0], _respond(batch_of_one, root)[0])
