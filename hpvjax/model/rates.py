"""A declaration's formulas as numbers, at one value of the parameters."""

from collections.abc import Iterator, Sequence
from typing import NamedTuple

import numpy as np
from jax import Array

from hpvjax.model.balance import Flows, Weight
from hpvjax.model.formulas import ONE, Formula
from hpvjax.model.history import History, Measure
from hpvjax.model.parameters import PARAMETERS, Definition, define, stem
from hpvjax.model.scope import Scope
from hpvjax.runtime.arrays import Numbers

# Of the single numbers that a programme or a likelihood uses.
Ranges = tuple[tuple[str, Definition], ...]


class Rates(NamedTuple):
    """Each array is [sex, activity, age], with a length of 1 for what it does not vary by."""

    transmission: Array  # TR, of the sex that acquires the infection
    flows: Flows
    infectious: dict[int, Weight]
    times: tuple[Weight, ...]  # of each measure
    explained: tuple[Weight, ...]


class Condition(NamedTuple):
    """What a value must meet for the parameters to be possible."""

    key: str  # as a study file names it
    value: Numbers
    holds: Numbers
    expected: str


def build_rates(history: History, measures: Sequence[Measure], scope: Scope) -> Rates:
    def weight(formula: Formula) -> Weight:
        return None if formula == ONE else scope.by_group(formula)

    constant = {history.edge(f): scope.by_group(f.constant) for f in history.flows if f.constant}
    return Rates(
        scope.by_group(Formula("TR")),
        Flows(
            {e: x for e, x in constant.items() if not isinstance(x, np.ndarray) or x.any()},
            {history.edge(flow): weight(flow.slope) for flow in history.flows if flow.slope},
        ),
        {history.place(name): weight(formula) for name, formula in history.infectious},
        tuple(weight(measure.times) for measure in measures),
        tuple(weight(measure.explained) for measure in measures),
    )


def conditions(
    history: History, measures: Sequence[Measure], ranges: Ranges, rates: Rates, scope: Scope
) -> Iterator[Condition]:
    """`scope` must have given all else first, so that it has computed every formula."""
    bounded = [(name, definition, scope[name]) for name, definition in ranges]
    bounded += [(n, define(n), x) for (n, _), x in scope.computed.items() if stem(n) in PARAMETERS]
    for name, definition, x in bounded:
        yield Condition(name, x, definition.admits(x), f"a value {definition.allowed}")
    amounts = [
        *(
            (f"history.flows: '{flow.name}'", table.get(history.edge(flow)), "rate")
            for flow in history.flows
            for table in rates.flows
        ),
        *(
            (f"history.infectious: {history.compartments[k]}", x, "weight")
            for k, x in rates.infectious.items()
        ),
        *(
            (f"measures.{measure.name}: times", x, "factor")
            for measure, x in zip(measures, rates.times, strict=True)
        ),
    ]
    for key, x, what in amounts:
        if x is not None:
            expected = f"a {what} that is finite and not negative"
            yield Condition(key, x, (x >= 0) & (x < np.inf), expected)
    for measure, x in zip(measures, rates.explained, strict=True):
        if x is not None:
            key = f"measures.{measure.name}: explained"
            yield Condition(key, x, (x > 0) & (x <= 1), "a share above 0 and at most 1")
