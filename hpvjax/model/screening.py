"""Screening as a clinic does it: test, triage, treat.

It is one event at the turn of the year. For one type, a test is positive with the chance

    1 - (1 - false_positive) · (1 - positive[compartment])

Of those who come, the share follow_up · Π (those chances) · treats move to another compartment. All
moves are taken from the state before any of them.

The workload is of all types together, since a test is negative only if it is so for every type.
Types are independent within a cell, so the chance that some tests are all negative is a product
over the types. That they are all positive follows by inclusion and exclusion.

Those who ever come are followed apart from those who never do, as classes of attendance. Where
programmes differ in that share, those who come to the one with the smaller come to the other too.
"""

import math
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, field
from itertools import combinations
from typing import NamedTuple, TypeVar

import jax
import numpy as np
from jax import Array
from jaxtyping import Float, Int, PyTree

from hpvjax.model.balance import total
from hpvjax.model.formulas import Formula
from hpvjax.model.history import Edge, History
from hpvjax.model.levels import in_cells
from hpvjax.model.structure import SEXES
from hpvjax.runtime.arrays import Numbers

TREATMENTS = "treatments"
Moves = dict[Edge, Numbers]
ByCompartment = TypeVar("ByCompartment", list, dict)
SomeTests = tuple[int, ...]  # by their places among `tests_of`


@dataclass(frozen=True)
class Test:
    """A test is positive for a type with a chance by compartment, and falsely so in anyone."""

    __test__ = False  # pytest collects classes by this name

    name: str
    positive: tuple[tuple[str, Formula], ...]
    false_positive: Formula

    @property
    def count_name(self) -> str:
        return f"tests[{self.name}]"


@dataclass(frozen=True)
class Pathway:
    """Each test is done if all before it were positive. Those positive in all may be treated."""

    name: str
    tests: tuple[Test, ...]
    follow_up: Formula  # the share of them who are
    # Of the treated in a first compartment, the share who move to a second.
    treats: tuple[tuple[str, str, Formula], ...]


def tests_of(pathways: Sequence[Pathway]) -> list[Test]:
    return list(dict.fromkeys(test for pathway in pathways for test in pathway.tests))


def workload_names(pathways: Sequence[Pathway]) -> list[str]:
    names = [test.count_name for test in tests_of(pathways)]
    return list(dict.fromkeys([*names, TREATMENTS])) if names else []


class Chances(NamedTuple):
    """Some pathways' numbers for one type. Their arrays are laid out as the rates are."""

    positive: list[dict[int, Array]]  # by test and compartment
    false_positive: list[Array]  # by test
    follow_up: list[Array]  # by pathway
    moves: list[Moves]  # likewise, as shares of those in a compartment who come

    @classmethod
    def of(
        cls, pathways: Sequence[Pathway], history: History, value: Callable[[Formula], Numbers]
    ) -> "Chances":
        """Return them for one sex, given its own history and its value of any formula."""
        places = {name: k for k, name in enumerate(history.compartments)}
        tests = tests_of(pathways)
        positive = [{places[k]: value(x) for k, x in t.positive if k in places} for t in tests]
        false_positive = [value(test.false_positive) for test in tests]
        follow_up = [value(pathway.follow_up) for pathway in pathways]

        def found(pathway: Pathway, compartment: int) -> Numbers:
            return math.prod(
                1 - (1 - false_positive[k]) * (1 - positive[k].get(compartment, 0))
                for k in map(tests.index, pathway.tests)
            )

        moves = [
            {
                (places[source], places[target]): treated
                * found(pathway, places[source])
                * value(x)
                for source, target, x in pathway.treats
                if source in places and target in places
            }
            for pathway, treated in zip(pathways, follow_up, strict=True)
        ]
        return cls(positive, false_positive, follow_up, moves)

    def moving(self, comes: Sequence[Array]) -> Moves:
        """Return the share of each compartment that moves, given who comes to each pathway."""
        moving: Moves = {}
        for share, moves in zip(comes, self.moves, strict=True):
            for edge, chance in moves.items():
                moving[edge] = moving.get(edge, 0) + share * chance
        return moving

    def detected(self, tests: SomeTests, shares: Sequence[Array]) -> Array:
        """Return the share in whom any of these tests is positive for the type's own sake."""
        terms = [
            share * (1 - math.prod(1 - self.positive[test].get(k, 0) for test in tests))
            for k, share in enumerate(shares)
            if any(k in self.positive[test] for test in tests)
        ]
        return total(terms or [0 * shares[0]])


def after_moves(shares: ByCompartment, moved: Moves) -> ByCompartment:
    shares = shares.copy()
    for (source, target), share in moved.items():
        shares[source] = shares[source] - share
        shares[target] = shares[target] + share
    return shares


class Invitations(NamedTuple):
    """Who is asked to come. The axis `sex` runs through the sexes for each level of a stratum."""

    share: Int[np.ndarray, "*year pathway sex visit"]  # its place in `Vaccination.shares`
    factor: Float[np.ndarray, "*year pathway sex visit class"]  # 1 / ever, or 0 if it never comes


@jax.tree_util.register_dataclass
@dataclass(frozen=True, eq=False)
class Screening:
    """A scenario's screening. A *visit* is one of the ages at which anyone is ever screened."""

    pathways: tuple[Pathway, ...] = field(metadata={"static": True})
    is_screened: tuple[bool, ...] = field(metadata={"static": True})  # by sex
    ages: Int[np.ndarray, " visit"]  # among the followed ones; nobody is asked to the last visit
    visits: Int[np.ndarray, " followed"]  # the last, for an age that has none
    attendance: Float[np.ndarray, " class"]
    invitations: Invitations  # by year
    lasting: Invitations  # those of the far future

    def at_visits(self, by_age: PyTree) -> PyTree:
        return jax.tree.map(lambda x: x if len(x) == 1 else x[self.ages], by_age)

    def comes(self, invitations: Invitations, shares: Array, sex: int, activities: int) -> list:
        """Return the share of each cell who come to each pathway, as [visit, 1, cell, *draw]."""
        if not self.is_screened[sex]:
            return []
        own = np.s_[:, sex :: len(SEXES)]
        by_pathway = zip(shares[invitations.share[own]], invitations.factor[own], strict=True)
        draws = (1,) * (shares.ndim - 1)
        return [
            in_cells(
                [
                    (coverage * factor[:, k].reshape(-1, *draws))[:, None, None]
                    for k in range(len(self.attendance))
                    for coverage, factor in zip(*by_level, strict=True)
                ],
                activities,
            )
            for by_level in by_pathway
        ]

    def _steps(self) -> Iterator[tuple[str, int, SomeTests]]:
        """Yield each count's name and pathway, with the tests that must first be positive."""
        tests = tests_of(self.pathways)
        for place, pathway in enumerate(self.pathways):
            own = tuple(map(tests.index, pathway.tests))
            for step, name in enumerate([*(x.count_name for x in pathway.tests), TREATMENTS]):
                yield name, place, tuple(sorted(own[:step]))

    @property
    def test_sets(self) -> list[SomeTests]:
        """The sets of tests for which the workload needs to know whether any is positive."""
        return sorted({x for _, _, tests in self._steps() for x in _subsets(tests) if x})

    def workload(
        self, chances: Chances, comes: Sequence[Array], detected: Callable[[SomeTests], Array]
    ) -> list[Array]:
        """Return each of `workload_names` as a share of each cell. `detected` is for any type."""

        def all_negative(tests: SomeTests) -> Numbers:
            not_falsely = math.prod(1 - chances.false_positive[k] for k in tests)
            return not_falsely * (1 - detected(tests)) if tests else 1

        counts: dict[str, list] = {name: [] for name in workload_names(self.pathways)}
        for name, pathway, tests in self._steps():
            all_positive = total([(-1) ** len(x) * all_negative(x) for x in _subsets(tests)])
            goes_on = chances.follow_up[pathway] if name == TREATMENTS else 1
            counts[name].append(comes[pathway] * goes_on * all_positive)
        return list(map(total, counts.values()))


def _subsets(tests: SomeTests) -> list[SomeTests]:
    return [x for size in range(len(tests) + 1) for x in combinations(tests, size)]
