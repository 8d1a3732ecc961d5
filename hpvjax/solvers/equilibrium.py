"""The endemic equilibrium, without integrating in time.

Given the force of infection, one sex's equilibrium is a recursion over age. A sweep takes females'
infectiousness to males' and back, and the equilibrium is its fixed point. Gradients come from the
implicit function theorem, by a second fixed point (Christianson 1994, "Reverse accumulation and
attractive fixed points").

Cohorts can pass through a whole age group at once, which is several times quicker than a year at a
time, and the same to within the tolerance. So the search does that, unless there is a stratum,
which people join a year at a time.
"""

from collections.abc import Callable
from dataclasses import dataclass, field, replace

import jax
import jax.numpy as jnp
from jax import Array, lax

from hpvjax.model.dynamics import Equations, Model, introduction
from hpvjax.model.levels import Levels
from hpvjax.model.mixing import Mixing
from hpvjax.model.passage import CONSTANT_AGEING, Passage, Scheme, age_profile
from hpvjax.model.sexes import Infection, SexRates, at_each_age, pooled, settled_levels
from hpvjax.model.structure import Structure
from hpvjax.runtime.batching import batch_last, precision_of
from hpvjax.runtime.devices import take
from hpvjax.solvers.cohort_year import settled_infectiousness, yearly_passage
from hpvjax.solvers.fixed_point import Batch, linear_fixed_point, positive_fixed_point
from hpvjax.solvers.solver import Solver, adaptive_steps

# Of infectiousness, as starts for the search.
_TYPICAL = 0.03
_FAINT = 1e-8
_YEARS_TO_DECIDE = 400
_DECIDING_RTOL = 1e-4
_FOR_WHOLE_GROUPS = 0.2  # a factor on rtol, since more happens in a longer span


@jax.tree_util.register_dataclass
@dataclass(frozen=True, eq=False)
class _Sex:
    """What one sex's equilibrium depends on."""

    steps: Structure = field(metadata={"static": True})  # whose followed ages are passed in turn
    mixing: Mixing
    by_group: SexRates
    by_step: SexRates
    passage: Passage
    levels: Levels


_Sexes = list[_Sex]


def equilibrium(model: Model, solver: Solver) -> Infection:
    """Return the state at which the infection's introduction settles. NaN if the solve fails."""
    final = _sexes(model, solver)
    search = final
    if model.structure.stratum:
        search = _sexes(model, replace(solver, name="auto"))
    elif model.structure.has_cohorts:
        search = _sexes(
            model, solver, Scheme.at(_FOR_WHOLE_GROUPS * solver.rtol)._replace(shorter=())
        )
    start = jnp.full((model.structure.ages, model.structure.activities), _TYPICAL)
    if not model.declaration.r0_decides:
        start = _near_where_it_settles(*lax.stop_gradient((model, search)), start)
    return (_solve_to_any_order if solver.any_order else _solve)(search, final, start)


def infection_free(model: Model, solver: Solver) -> Infection:
    nobody = jnp.zeros((model.structure.ages, model.structure.activities))
    sexes = _sexes(model, replace(solver, name="auto"))
    history = model.history
    if len(history.reach({history.compartments[0]}, with_force=False)) > 1:
        return _respond(sexes, nobody)[0]
    shapes = jax.eval_shape(_respond, sexes, nobody)[0]
    mean, _, force = jax.tree.map(jnp.zeros_like, shapes)
    mean = [[1 + own[0], *own[1:]] for own in mean]  # everyone stays in the first compartment
    return Infection(mean, mean, force)


def _sexes(model: Model, solver: Solver, whole_groups: Scheme | None = None) -> _Sexes:
    steps = model.structure
    scheme = whole_groups if steps.has_cohorts else CONSTANT_AGEING
    if scheme:
        steps = replace(steps, ageing="groups")
    sexes = []
    levels = settled_levels(model.population)
    for mixing, rates in zip(model.mixing, model.sexes, strict=True):
        by_step = rates.at_each_age(steps)
        passage = (
            Passage.of(rates, steps.widths, scheme) if scheme else yearly_passage(by_step, solver)
        )
        sexes.append(_Sex(steps, mixing, rates, by_step, passage, levels[rates.sex]))
    return jax.tree.map(jnp.asarray, sexes)


def _near_where_it_settles(model: Model, search: _Sexes, like: Array) -> Array:
    """Reinfection can sustain what a faint infection cannot start. Then the time course decides."""
    grown = _forward(None, search, search, jnp.full_like(like, _FAINT))[1]
    died_out = grown.max() == 0
    years = jnp.where(died_out, _YEARS_TO_DECIDE, 0)
    if model.structure.has_cohorts:
        members = jax.tree.map(jnp.asarray, (model, introduction(model), years))
        settled = batch_last(lambda _, *x: settled_infectiousness(*x))(None, *members)
    else:
        problem = lax.stop_gradient((Equations(model), introduction(model), 1.0 * years[None]))
        _, females = take(adaptive_steps().time_course(*problem, rtol=_DECIDING_RTOL), 0)
        settled = model.sexes[1].infectiousness(females)
    return jnp.where(died_out, jnp.maximum(settled, _FAINT), grown)


def _respond(sexes: _Sexes, partners: Batch) -> tuple[Infection, Batch]:
    """Take females' infectiousness to both sexes' shares, and to their infectiousness again."""
    by_sex = []
    for sex in sexes:
        force = sex.by_group.force(sex.mixing, partners)
        mean, end = age_profile(sex.passage, at_each_age(sex.steps, force), sex.levels.joined)
        partners = pooled(sex.steps, sex.by_step.infectiousness(mean, sex.levels))
        by_sex.append((mean, end, force))
    return Infection(*map(list, zip(*by_sex, strict=True))), partners


@batch_last
def _forward(_: None, search: _Sexes, final: _Sexes, start: Batch) -> tuple[Infection, Batch]:
    with precision_of(start):
        root = positive_fixed_point(lambda x: _respond(search, x)[1], start)
        return _respond(final, root)[0], root


@batch_last
def _backward(
    _: None, search: _Sexes, final: _Sexes, root: Batch, cotangent: Infection
) -> tuple[_Sexes, _Sexes]:
    with precision_of(root):
        of_final, direct = jax.vjp(lambda *x: _respond(*x)[0], final, root)[1](cotangent)
        _swept, through_sweep = jax.vjp(lambda *x: _respond(*x)[1], search, root)
        of_root = linear_fixed_point(lambda v: through_sweep(v)[1], direct)
        return through_sweep(of_root)[0], of_final


@jax.custom_vjp
def _solve(search: _Sexes, final: _Sexes, start: Batch) -> Infection:
    return _forward(None, search, final, start)[0]


def _solve_forward(search: _Sexes, final: _Sexes, start: Batch) -> tuple[Infection, tuple]:
    infection, root = _forward(None, search, final, start)
    return infection, (search, final, root)


def _solve_backward(saved: tuple, cotangent: Infection) -> tuple:
    return *_backward(None, *saved, cotangent), None


_solve.defvjp(_solve_forward, _solve_backward)


def _solve_to_any_order(search: _Sexes, final: _Sexes, start: Batch) -> Infection:
    """Solve with a dense Jacobian in the derivative, which JAX can differentiate again."""
    root = _forward(None, *lax.stop_gradient((search, search)), start)[1]

    def solve_linear(linear_map: Callable[[Batch], Batch], right: Batch) -> Batch:
        matrix = jax.jacfwd(linear_map)(right).reshape(right.size, right.size)
        return jnp.linalg.solve(matrix, right.ravel()).reshape(right.shape)

    root = lax.custom_root(
        lambda x: _respond(search, x)[1] - x, root, lambda _, known: known, solve_linear
    )
    return _respond(final, root)[0]
