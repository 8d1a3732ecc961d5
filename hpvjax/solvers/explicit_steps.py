"""Explicit steps for many members at once, which are the quick ones where no rate is too fast.

The scheme is Merson's Runge-Kutta method of five stages and fourth order (Merson 1957, "An
operational method for the study of integration processes"; Hairer, Nørsett and Wanner, "Solving
Ordinary Differential Equations I", section II.4). Its error on a linear equation is a sixth of the
classical method's, and this model is nearly linear, so one step can cover half a year.

The last axis of an array holds every member's activity groups, so that the innermost loops are
long even if the members are few. A compartment that only one sex can reach has no entries for the
other.
"""

from collections.abc import Callable, Sequence
from dataclasses import replace
from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jaxtyping import Float, PyTree

from hpvjax.model.balance import total, weighted
from hpvjax.model.dynamics import Model, Statuses
from hpvjax.model.formulas import Tree
from hpvjax.model.history import Edge, History
from hpvjax.model.measures import Exposed, Reading, exposed_compartments, read
from hpvjax.model.structure import SEXES
from hpvjax.model.vaccination import UNVACCINATED

ByGroup = Float[Array, "sex age activity*member"]
ByMember = Float[Array, " member"]
Shares = list[Float[Array, "status sex age activity*member"]]  # by compartment

# The tableau, rearranged so that no slope is stored. Each row gives the next stage: the weights of
# the stages so far, and that of the step times the slope at the last of them.
_STAGES = (
    ((1,), 1 / 3),
    ((1 / 2, 1 / 2), 1 / 6),
    ((5 / 8, 3 / 8, 0), 3 / 8),
    ((2, 3, 0, -4), 2),
    ((-1 / 6, -1 / 2, 0, 4 / 3, 1 / 3), 1 / 6),
)
_MEAN = (1 / 6, 0, 0, 2 / 3, 1 / 6)  # the stages' weights in the mean over a step
_PARTIAL_SUMS = 4  # of a matrix product's terms, so that one addition need not wait for the last


class Span(NamedTuple):
    """The state at the end of a span of time, and its means over it."""

    end: Shares
    mean: Shares
    exposed: Exposed


def sexes_in(history: History) -> list[slice]:
    """Return the sexes that can reach each compartment, judging by the flows' formulas alone."""
    reached = []
    for other_sex in reversed(SEXES):
        flows = tuple(x for x in history.flows if not _has_factor(x.rate.tree, other_sex))
        reached.append(replace(history, flows=flows).reach({history.compartments[0]}))
    males, females = reached
    only = dict.fromkeys(males - females, slice(0, 1)) | dict.fromkeys(females - males, slice(1, 2))
    return [only.get(name, slice(0, 2)) for name in history.compartments]


def _has_factor(tree: Tree, name: str) -> bool:
    match tree:
        case ("Mult", left, right):
            return _has_factor(left, name) or _has_factor(right, name)
        case ("Div", numerator, _):
            return _has_factor(numerator, name)
    return tree == name


class ExplicitStepper:
    """The steps of the members' model. `once` is `computed_once`, with its first argument given."""

    def __init__(self, model: Model, once: Callable) -> None:
        self.model = model
        self._once = once
        self._activities = model.structure.activities
        self._sexes = sexes_in(model.history)
        self._rates = jax.tree.map(self._merged, model.rates)
        self._ageing = model.population.ageing[:, None]
        self._leaving = [
            self._ageing + _out_of(k, self._rates.flows.constant) for k in range(len(self._sexes))
        ]
        # These keep activity and member apart, and the partner's group comes first.
        self._by_age = jnp.moveaxis(model.age_mixing, 2, 0)[:, :, :, None]
        self._by_activity = jnp.moveaxis(model.activity_mixing, 2, 0)[:, :, None]
        self._transmission = model.rates.transmission.swapaxes(1, 2)

    def _merged(self, x: Float[Array, "*any activity age member"]) -> Array:
        """Return the array in the steps' layout. Its axis for activity may have a length of 1."""
        *leading, _, ages, members = x.shape
        x = jnp.broadcast_to(x, (*leading, self._activities, ages, members))
        return x.swapaxes(-3, -2).reshape(*leading, ages, -1)

    def _split(self, x: Array) -> Float[Array, "*any age activity member"]:
        return x.reshape(*x.shape[:-1], self._activities, -1)

    def in_usual_layout(self, arrays: PyTree) -> PyTree:
        """Return the arrays with the last axes activity, age and member."""
        return jax.tree.map(lambda x: self._split(x).swapaxes(-3, -2), arrays)

    def for_each_activity(self, by_member: PyTree) -> PyTree:
        """Return arrays that are the same in all activity groups, in the steps' layout."""
        return self._once(lambda: jax.tree.map(lambda x: jnp.tile(x, self._activities), by_member))

    def span_of(self, end: Array, mean: Array, exposed: Exposed) -> Span:
        """Return a span that is given in the usual layout."""
        return Span(self.shares_of(end), self.shares_of(mean), jax.tree.map(self._merged, exposed))

    def shares_of(self, state: Array) -> Shares:
        """Return the shares of a state in the usual layout."""
        return [self._merged(x[:, sexes]) for x, sexes in zip(state, self._sexes, strict=True)]

    def stacked(self, shares: Shares) -> Array:
        """Return the shares as one array, with both sexes in every compartment."""
        return jnp.stack([self._for_both_sexes(shares, k) for k in range(len(shares))])

    def after_round(self, shares: Shares, gains: Array) -> Shares:
        """Return the shares once each status has gained so much for each unvaccinated person."""
        pairs = zip(shares, self._sexes, strict=True)
        return [x + gains[:, sexes] * x[UNVACCINATED] for x, sexes in pairs]

    def read(self, shares: Shares, exposed: Exposed) -> Reading:
        return read(replace(self.model, rates=self._rates), self.stacked(shares), exposed)

    def force(self, shares: Shares) -> ByGroup:
        """Return the force of infection on the unvaccinated."""

        def in_other_sex() -> ByGroup:
            terms = [
                weighted(weight, total(list(self._for_both_sexes(shares, k))))
                for k, weight in self._rates.infectious.items()
            ]
            return total(terms)[::-1]

        infectious = self._once(in_other_sex)
        by_activity = self._once(lambda: _mix(self._by_activity, self._split(infectious), 2))
        force = self._once(lambda: self._transmission * _mix(self._by_age, by_activity, 1))
        return force.reshape(infectious.shape)

    def exposure(self, shares: Shares, force: ByGroup, statuses: Statuses) -> Exposed:
        """Return the shares times the force of infection, where a measure needs that."""
        return {
            k: _by_status(force, statuses) * self._for_both_sexes(shares, k)
            for k in exposed_compartments(self.model)
        }

    def fastest_rate(self, force: ByGroup, statuses: Statuses) -> ByMember:
        """Return the rate of each member's fastest mode, in whichever group that is.

        With A the matrix of a group's flows, the trace of A² is the sum of the squared eigenvalues.
        Its root is exact for one fast flow, and for a cycle of two or three compartments.
        """
        rates = self._rates.flows.at(force)
        squares = [_out_of(k, rates) ** 2 for k in range(len(self._sexes))]
        cycles = [rate * rates[j, i] for (i, j), rate in rates.items() if (j, i) in rates]
        trace = total(squares + cycles)
        # The root has no derivative at 0.
        by_group = self._once(lambda: jnp.sqrt(trace + np.finfo(trace.dtype).tiny) + self._ageing)
        fastest = by_group.max(axis=(0, 1))
        if statuses.transitions is not None:
            fastest += statuses.transitions.sum(axis=0).max(axis=0)
        return self._split(fastest).max(axis=0)

    def step(self, start: Shares, force: ByGroup, statuses: Statuses, length: Array) -> Span:
        """Return one step from `start`, whose force of infection is `force`."""
        stages = [start]
        forces = [force]

        def next_stage(weights: Sequence[float], of_slope: float) -> Shares:
            slopes = self._slopes(stages[-1], forces[-1], statuses)
            known = _combine(weights, stages)
            return [x + of_slope * length * slope for x, slope in zip(known, slopes, strict=True)]

        for row in _STAGES[:-1]:
            stages.append(self._once(lambda row=row: next_stage(*row)))
            forces.append(self.force(stages[-1]))
        exposed = [self.exposure(*pair, statuses) for pair in zip(stages, forces, strict=True)]
        return Span(next_stage(*_STAGES[-1]), _combine(_MEAN, stages), _combine(_MEAN, exposed))

    def _slopes(self, shares: Shares, force: ByGroup, statuses: Statuses) -> Shares:
        """Return the rate of change of each compartment, as `vector_field` does."""
        slopes = [
            self._arrivals(share, sexes, statuses) - _of_sexes(leaving, sexes) * share
            for share, sexes, leaving in zip(shares, self._sexes, self._leaving, strict=True)
        ]
        is_youngest = (np.arange(len(self._ageing)) == 0)[:, None]
        slopes[0] += statuses.entry[:, :, None] * (is_youngest * self._ageing)

        def add(k: int, rate: Array, source: int) -> None:
            slopes[k] += _of_sexes(rate * self._for_both_sexes(shares, source), self._sexes[k])

        flows = self._rates.flows
        for (source, target), rate in flows.constant.items():
            add(target, rate, source)
        for (source, target), multiple in flows.slope.items():
            rate = weighted(multiple, _by_status(force, statuses))
            add(target, rate, source)
            add(source, -rate, source)
        return slopes

    def _arrivals(self, share: Array, sexes: slice, statuses: Statuses) -> Array:
        """Return those who age in, and the net gain from other statuses."""
        younger = jnp.pad(share[..., :-1, :], [(0, 0), (0, 0), (1, 0), (0, 0)])
        if statuses.on_ageing is not None:
            younger += statuses.on_ageing[:, sexes] * younger[0]
        arrivals = self._ageing * younger
        if statuses.transitions is not None:
            rates = statuses.transitions[:, :, None, None]
            arrivals += total([rates[:, k] * x for k, x in enumerate(share)])
            arrivals -= total(list(rates)) * share
        return arrivals

    def _for_both_sexes(self, shares: Shares, k: int) -> Array:
        """Return a compartment's shares, with 0 for a sex that never reaches it."""
        is_reached = np.zeros((len(SEXES), 1, 1))
        is_reached[self._sexes[k]] = 1
        return shares[k] if is_reached.all() else shares[k] * is_reached


def _out_of(compartment: int, rates: dict[Edge, Array]) -> Array:
    return total([rate for (source, _), rate in rates.items() if source == compartment])


def _of_sexes(by_group: Array, sexes: slice) -> Array:
    """Return the entries of these sexes, from an array that may have no axis for the sex."""
    return by_group[..., sexes, :, :] if by_group.ndim >= 3 else by_group


def _by_status(force: ByGroup, statuses: Statuses) -> Array:
    return statuses.susceptibility[:, None, None] * force


@partial(jax.custom_jvp, nondiff_argnums=(2,))
def _mix(matrix: Array, x: Array, axis: int) -> Array:
    """Return each member's matrix product over one axis, written out term by term."""
    terms = [row * lax.slice_in_dim(x, k, k + 1, axis=axis) for k, row in enumerate(matrix)]
    sums = min(_PARTIAL_SUMS, len(terms))
    return total([total(terms[first::sums]) for first in range(sums)])


@_mix.defjvp
def _mix_tangent(axis: int, arguments: tuple, tangents: tuple) -> tuple[Array, Array]:
    """The product rule, in whole products. In reverse mode each term would fill an array."""
    matrix, x = arguments
    of_matrix, of_x = tangents
    # The letters are partner, sex, age, activity, member, and an axis of length 1.
    subscripts = "psaim,spcm->sacm" if axis == 1 else "psicm,sapm->sacm"
    product = partial(jnp.einsum, subscripts, precision="highest")
    return _mix(matrix, x, axis), product(of_matrix, x) + product(matrix, of_x)


def _combine(weights: Sequence[float], stages: Sequence[PyTree]) -> PyTree:
    """Return the weighted sum of the stages, whose weights add up to 1.

    It is taken as the first stage plus differences from it, so that a step of no length changes
    nothing, not even by rounding.
    """

    def combined(first: Array, *later: Array) -> Array:
        pairs = zip(weights[1:], later, strict=True)
        return total([first, *(weight * (x - first) for weight, x in pairs if weight)])

    return jax.tree.map(combined, *stages)
