"""The conditions that parameters must meet for a model to be possible."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from hpvjax.model.formulas import ONE, Formula
from hpvjax.model.history import History, Measure
from hpvjax.model.parameters import PARAMETERS, Definition, define, stem
from hpvjax.model.scope import Scope
from hpvjax.runtime.arrays import Numbers

# The name and the range of each single number that a programme or a likelihood uses.
Ranges = tuple[tuple[str, Definition], ...]


class Condition(NamedTuple):
    key: str  # as a study file names it
    value: Numbers
    holds: Numbers
    expected: str


def conditions(
    history: History, measures: Sequence[Measure], ranges: Ranges, scope: Scope
) -> list[Condition]:
    """Return every condition that the parameters must meet.

    Build the mixing first: of the parameters given by formulas, this checks those that the history
    uses and those that `scope` has already computed.
    """
    scope.by_group(Formula("TR"))
    not_negative = [
        *(
            (f"history.flows: '{x.name}'", y, "rate")
            for x in history.flows
            for y in (x.constant, x.slope)
        ),
        *((f"history.infectious: {name}", x, "weight") for name, x in history.infectious),
        *((f"measures.{x.name}: times", x.times, "factor") for x in measures),
    ]
    on_formulas = []
    for key, formula, noun in not_negative:
        if formula and formula != ONE:
            x = scope.by_group(formula)
            expected = f"a {noun} that is finite and not negative"
            on_formulas.append(Condition(key, x, (x >= 0) & (x < np.inf), expected))
    for measure in measures:
        if measure.explained != ONE:
            x = scope.by_group(measure.explained)
            key = f"measures.{measure.name}: explained"
            on_formulas.append(
                Condition(key, x, (x > 0) & (x <= 1), "a share above 0 and at most 1")
            )

    bounded = [(name, definition, scope[name]) for name, definition in ranges]
    for (name, _), x in scope.computed.items():
        if stem(name) in PARAMETERS:
            bounded.append((name, define(name), x))
    on_parameters = [
        Condition(name, x, definition.admits(x), f"a value {definition.allowed}")
        for name, definition, x in bounded
    ]
    return on_parameters + on_formulas
