"""Find conditions on age that no age group meets, or that all do.

In a formula, `age` is a group's midpoint, so `age == 35` may never hold. A condition that tells
some modelled ages apart, but no midpoints, is *lost*, and is refused. Any other gets a warning.
"""

import contextlib
from collections import defaultdict
from collections.abc import Iterable, Iterator, Sequence
from functools import cache
from types import SimpleNamespace
from typing import NamedTuple, cast

import numpy as np

from hpvjax.errors import InputError
from hpvjax.model.formulas import COMPARISONS, Formula, Tree, as_text
from hpvjax.model.history import FORCE
from hpvjax.model.scope import NewValue, Scope
from hpvjax.model.structure import Structure
from hpvjax.study.files.names import PlacedFormula
from hpvjax.study.study import Study

_BY_AGE = 4  # the axes of a value that depends on `age`: step, level, activity and age group


class ConstantCondition(NamedTuple):
    where: str
    text: str
    is_true: bool
    is_lost: bool


def constant_conditions(
    study: Study,
    group: int,
    draws: np.ndarray,
    formulas: Iterable[PlacedFormula],
    changes: Sequence[NewValue] = (),
) -> list[ConstantCondition]:
    """Return the conditions on age that are alike in all age groups and draws, for some types.

    A condition is a comparison, or combines two values that vary with age: `(age > 34) *
    (age < 36)` can be 0 in every group although neither of its factors is.
    """
    # The first step has the groups' midpoints, and the rest each half year of age inside them.
    edges = np.array(study.structure.age_edges)
    steps = np.arange(0, np.diff(edges).max(), 0.5)[:, None]
    inside = np.clip(edges[:-1] + steps, edges[0] + 0.5, edges[1:] - 0.5)
    ages = np.vstack([study.structure.midpoints, inside])[:, None, None]
    stepped = cast(Structure, SimpleNamespace(midpoints=ages, stratum=study.structure.stratum))

    @cache
    def scope(draw: int) -> Scope:
        return Scope(stepped, study.model_parameters(draws[draw])[group] | {FORCE: 1.0}, changes)

    def by_step(tree: Tree, sexes: Sequence[str], draw: int = 0) -> np.ndarray:
        """Return its values as [step, any]. There are none unless it depends on age."""
        values = [np.empty((len(ages), 0))]
        for sex in sexes:
            with contextlib.suppress(KeyError):  # a formula may have a value for one sex alone
                value = scope(draw).evaluate(Formula(tree), sex)
                values += [value.reshape(len(ages), -1)] if np.ndim(value) == _BY_AGE else []
        return np.hstack(values)

    found = []
    for where, formula, _, sexes in formulas:
        for tree in dict.fromkeys(_operations(formula.tree)):
            values = by_step(tree, sexes)
            if set(values[0]) not in ({0}, {1}):
                continue
            truth = values[0, 0]
            if tree[0] not in COMPARISONS:
                varying = sum(len(set(by_step(x, sexes)[0])) > 1 for x in tree[1:])
                # (age < 30) + (age > 30) is meant to be 1 throughout, and is 0 only for an instant.
                values = values[2::2] if truth else values
                if varying < 2 or (truth and values.all()):
                    continue
            if all((by_step(tree, sexes, draw)[0] == truth).all() for draw in range(len(draws))):
                is_lost = bool((values != truth).any())
                found.append(ConstantCondition(where, as_text(tree), bool(truth), is_lost))
    return found


def _operations(tree: Tree) -> Iterator[tuple]:
    """Yield each operation in a tree, after those in its operands."""
    if isinstance(tree, tuple):
        for operand in tree[1:]:
            yield from _operations(operand)
        yield tree


def as_warnings(constants: Iterable[ConstantCondition], structure: Structure) -> list[str]:
    """Return a warning for each formula's false conditions and its true ones. Refuse lost ones."""
    grouped = defaultdict(list)
    for where, condition, is_true, is_lost in constants:
        grouped[where, is_true, is_lost].append(condition)
    midpoints = [f"{age:g}" for age in structure.midpoints]
    if len(midpoints) > 4:
        midpoints[3:-1] = ["..."]
    middle = structure.ages // 2
    low, high = structure.age_edges[middle : middle + 2]

    doubts = []
    for (where, is_true, is_lost), conditions in grouped.items():
        verb = "is" if len(conditions) == 1 else "are"
        truth = "true (1)" if is_true else "false (0)"
        doubts.append(
            f"{where}: {' and '.join(conditions)} {verb} {truth} in every age group. In a formula, "
            f"age is the group's midpoint: {', '.join(midpoints)}. Choose groups by their edges, "
            f"as in (age > {low:g}) * (age < {high:g}), or give other age_edges."
        )
        if is_lost:
            raise InputError(doubts[-1])
    return doubts
