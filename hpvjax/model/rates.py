"""A natural history's rates at one value of the parameters, and the conditions on them."""

from collections.abc import Iterator, Sequence
from typing import NamedTuple

import numpy as np
from jax import Array

from hpvjax.model.balance import Flows, Weight
from hpvjax.model.formulas import ONE, Formula
from hpvjax.model.history import History, Measure
from hpvjax.model.parameters import PARAMETERS, Definition, define, stem
from hpvjax.model.scope import Scope
from hpvjax.model.screening import Chances, Pathway
from hpvjax.runtime.arrays import Numbers

# The name and the range of each single number that a programme or a likelihood uses.
Ranges = tuple[tuple[str, Definition], ...]


class Rates(NamedTuple):
    """Each array is [sex, activity, age], with a length of 1 for what it does not vary by."""

    transmission: Array  # TR, of the sex that acquires the infection
    flows: Flows
    infectious: dict[int, Weight]
    times: tuple[Weight, ...]  # of each measure
    explained: tuple[Weight, ...]
    chances: Chances  # of any screening


class Condition(NamedTuple):
    """What a value must meet for the parameters to be possible."""

    key: str  # as a study file names it
    value: Numbers
    holds: Numbers
    expected: str


def build_rates(
    history: History, measures: Sequence[Measure], scope: Scope, pathways: Sequence[Pathway] = ()
) -> Rates:
    """Evaluate the formulas of a history and its measures. Flows that are always 0 are left out."""

    def weight(formula: Formula) -> Weight:
        return None if formula == ONE else scope.by_group(formula)

    constants = {
        history.edge(flow): scope.by_group(flow.constant) for flow in history.flows if flow.constant
    }
    transmission = scope.by_group(Formula("TR"))
    constants = {edge: rate for edge, rate in constants.items() if not _is_always_zero(rate)}
    slopes = {history.edge(flow): weight(flow.slope) for flow in history.flows if flow.slope}
    return Rates(
        transmission=transmission,
        flows=Flows(constants, slopes),
        infectious={history.place(name): weight(formula) for name, formula in history.infectious},
        times=tuple(weight(measure.times) for measure in measures),
        explained=tuple(weight(measure.explained) for measure in measures),
        chances=Chances.of(pathways, history, scope),
    )


def _is_always_zero(rate: Numbers) -> bool:
    """Only a NumPy array's value is known while tracing."""
    return isinstance(rate, np.ndarray) and not rate.any()


def conditions(
    history: History, measures: Sequence[Measure], ranges: Ranges, rates: Rates, scope: Scope
) -> Iterator[Condition]:
    """Yield every condition that the parameters must meet.

    Call this last: of the parameters given by formulas, it checks those that `scope` has computed.
    """
    bounded = [(name, definition, scope[name]) for name, definition in ranges]
    for (name, _), value in scope.computed.items():
        if stem(name) in PARAMETERS:
            bounded.append((name, define(name), value))
    for name, definition, value in bounded:
        yield Condition(name, value, definition.admits(value), f"a value {definition.allowed}")

    for flow in history.flows:
        key = f"history.flows: '{flow.name}'"
        edge = history.edge(flow)
        yield from _not_negative(key, rates.flows.constant.get(edge), "rate")
        yield from _not_negative(key, rates.flows.slope.get(edge), "rate")
    for k, weight in rates.infectious.items():
        yield from _not_negative(f"history.infectious: {history.compartments[k]}", weight, "weight")
    for measure, factor in zip(measures, rates.times, strict=True):
        yield from _not_negative(f"measures.{measure.name}: times", factor, "factor")
    for measure, share in zip(measures, rates.explained, strict=True):
        if share is not None:
            key = f"measures.{measure.name}: explained"
            yield Condition(key, share, (share > 0) & (share <= 1), "a share above 0 and at most 1")


def _not_negative(key: str, value: Weight, noun: str) -> Iterator[Condition]:
    """Yield the condition on a value, unless it is None, which stands for exactly 0 or 1."""
    if value is not None:
        holds = (value >= 0) & (value < np.inf)
        yield Condition(key, value, holds, f"a {noun} that is finite and not negative")
