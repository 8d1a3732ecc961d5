"""The endemic equilibrium, without integrating in time.

Given the force of infection, one sex's equilibrium is a closed-form recursion over age. A sweep
takes females' infected shares to males' and back, and the equilibrium is its fixed point.
Gradients come from the implicit function theorem.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from hpvjax.model.dynamics import Model, State
from hpvjax.model.infection import COMPARTMENTS, INFECTED, SUSCEPTIBLE, Balance
from hpvjax.model.mixing import Mixing
from hpvjax.solvers.batching import batch_last
from hpvjax.solvers.fixed_point import Batch, linear_fixed_point, positive_fixed_point

_TYPICAL_INFECTED = 0.03


class _Sex(NamedTuple):
    """What one sex's equilibrium depends on. Arrays by group are [age, activity]."""

    mixing: Mixing
    layers: tuple[Balance, ...]


_Sexes = tuple[_Sex, _Sex]


def equilibrium(model: Model) -> State:
    """The endemic equilibrium, or the infection-free state if R0 <= 1. NaN if the solve fails."""
    shares = _solve((_one_sex(model, 0), _one_sex(model, 1)))
    return jnp.stack(
        [
            jnp.stack(
                [jnp.stack([sex[layer][c].T for sex in shares]) for layer in range(model.layers)]
            )
            for c in range(len(COMPARTMENTS))
        ]
    )[:, :, None]


def _one_sex(model: Model, sex: int) -> _Sex:
    rates = jax.tree.map(lambda rate: rate[sex].T, model.rates)
    layers = [rates]
    if model.layers == 2:
        waning = rates.waning and (rates.waning[0], jnp.zeros_like(rates.waning[0]))
        layers.append(rates._replace(waning=waning))
    ageing = jnp.asarray(1 / model.structure.widths)[:, None]
    return _Sex(model.mixing[sex], tuple(Balance.prepare(layer, ageing) for layer in layers))


def _age_profile(balance: Balance, force: Batch) -> list[Batch]:
    """Follow the people who enter susceptible through the age groups."""

    def age_on(younger: list[Array], group: tuple[Balance, Array]) -> tuple[list, list]:
        balance, force = group
        shares = balance.solve(force, [balance.outflow * share for share in younger])
        return shares, shares

    ages = len(force)
    by_age = jax.tree.map(lambda x: jnp.broadcast_to(x, (ages, *x.shape[1:])), balance)
    entering = [jnp.zeros_like(force[0]) + (c == SUSCEPTIBLE) for c in range(len(COMPARTMENTS))]
    return lax.scan(age_on, entering, (by_age, force))[1]


def _respond(sex: _Sex, partners_infected: Batch) -> list[list[Batch]]:
    force = sex.layers[0].rates.transmission * sex.mixing.exposure(partners_infected)
    return [_age_profile(layer, force) for layer in sex.layers]


def _shares(sexes: _Sexes, females_infected: Batch) -> list[list[list[Batch]]]:
    """Shares by sex, layer and compartment."""
    males = _respond(sexes[0], females_infected)
    return [males, _respond(sexes[1], males[0][INFECTED])]


def _sweep(sexes: _Sexes, females_infected: Batch) -> Batch:
    return _shares(sexes, females_infected)[1][0][INFECTED]


@batch_last
def _forward(sexes: _Sexes) -> tuple[list, Batch]:
    mixing = sexes[1].mixing
    start = jnp.zeros_like(mixing.age.left[:, None] * mixing.activity.left) + _TYPICAL_INFECTED
    root = positive_fixed_point(lambda x: _sweep(sexes, x), start)
    return _shares(sexes, root), root


@batch_last
def _backward(sexes: _Sexes, root: Batch, cotangent: list) -> _Sexes:
    _, through_shares = jax.vjp(_shares, sexes, root)
    _, through_sweep = jax.vjp(lambda x: _sweep(sexes, x), root)
    adjoint = linear_fixed_point(lambda v: through_sweep(v)[0], through_shares(cotangent)[1])
    cotangent = jax.tree.map(lambda x: x, cotangent)  # a copy of the nested lists
    cotangent[1][0][INFECTED] += adjoint
    return through_shares(cotangent)[0]


@jax.custom_vjp
def _solve(sexes: _Sexes) -> list:
    return _forward(sexes)[0]


def _solve_forward(sexes: _Sexes) -> tuple[list, tuple[_Sexes, Batch]]:
    shares, root = _forward(sexes)
    return shares, (sexes, root)


_solve.defvjp(_solve_forward, lambda saved, cotangent: (_backward(*saved, cotangent),))
