"""A natural history, as declared: compartments, flows between them, and what can be measured."""

from collections.abc import Iterable
from dataclasses import dataclass, replace

from hpvjax.model.formulas import ONE, Formula, Tree

FORCE = "force"
Edge = tuple[int, int]  # from one compartment to another, by their indices


@dataclass(frozen=True)
class Flow:
    """Each person in `source` moves at `constant + slope · force` a year. None stands for 0.

    A flow with neither is one along which only treatment moves people.
    """

    source: str
    target: str
    rate: Formula
    constant: Formula | None
    slope: Formula | None

    @property
    def name(self) -> str:
        return f"{self.source} -> {self.target}"


@dataclass(frozen=True)
class History:
    """The compartments of an infection, and the flows between them.

    People enter the first compartment. `infectious` gives the weight of each infectious
    compartment in the force of infection.
    """

    compartments: tuple[str, ...]
    flows: tuple[Flow, ...]
    infectious: tuple[tuple[str, Formula], ...]
    # Compartments that differ only in a mark that changes no rate are reported as one.
    reported: tuple[str, ...]  # the names that results use
    reported_as: tuple[str, ...]  # the one of those for each compartment
    labels: tuple[tuple[str, str], ...] = ()
    is_built_in: bool = False

    def place(self, compartment: str) -> int:
        """Return a compartment's index."""
        return self.compartments.index(compartment)

    def edge(self, flow: Flow) -> Edge:
        return self.place(flow.source), self.place(flow.target)

    @property
    def infections(self) -> list[Flow]:
        """The flows that depend on the force of infection. An introduction follows the first."""
        return [flow for flow in self.flows if flow.slope is not None]

    def reach(self, starts: set[str], *, with_force: bool = True) -> set[str]:
        """Return these compartments, and all that people in them can move on to."""
        flows = [flow for flow in self.flows if with_force or flow.constant or not flow.slope]
        reached = set(starts)
        while True:
            targets = {flow.target for flow in flows if flow.source in reached}
            if targets <= reached:
                return reached
            reached |= targets

    def with_moves(self, edges: Iterable[Edge]) -> "History":
        """Return it with flows along which only treatment moves people."""
        names = self.compartments
        moves = [Flow(names[i], names[j], Formula(0.0, "0"), None, None) for i, j in edges]
        return replace(self, flows=(*self.flows, *moves))

    def without(self, factor: str) -> "History":
        """Return the part that people reach if the flows with this factor are 0, such as `female`.

        Only the flows and the compartments of the result have a meaning.
        """
        flows = tuple(flow for flow in self.flows if not _has_factor(flow.rate.tree, factor))
        starts = {self.compartments[0], self.infections[0].target}
        reached = replace(self, flows=flows).reach(starts)
        return replace(
            self,
            compartments=tuple(name for name in self.compartments if name in reached),
            flows=tuple(flow for flow in flows if flow.source in reached),
        )

    @property
    def carriers(self) -> list[int]:
        """The compartments whose people are infectious, or can become so without new infection."""
        infectious = {name for name, _ in self.infectious}
        return [
            k
            for k, name in enumerate(self.compartments)
            if infectious & self.reach({name}, with_force=False)
        ]

    @property
    def has_one_way_in(self) -> bool:
        """Whether all infections enter one reported compartment, and none arises without force."""
        entered = {self.reported_as[self.place(flow.target)] for flow in self.infections}
        uninfected = self.reach({self.compartments[0]}, with_force=False)
        infectious = {name for name, _ in self.infectious}
        return len(entered) == 1 and uninfected.isdisjoint(infectious)


def _has_factor(tree: Tree, name: str) -> bool:
    match tree:
        case ("Mult", left, right):
            return _has_factor(left, name) or _has_factor(right, name)
        case ("Div", numerator, _):
            return _has_factor(numerator, name)
    return tree == name


@dataclass(frozen=True)
class Measure:
    """A *share* adds up compartments, in per cent. A *rate* adds up flows, `per` so many people.

    With m that sum, and m₀ its equilibrium before vaccination, what is observed is
    `times · (m + m₀ · (1 / explained - 1))`.
    """

    name: str
    is_rate: bool
    parts: tuple[str, ...]  # compartments, or names of flows
    per: int = 100
    times: Formula = ONE
    explained: Formula = ONE
    label: str = ""
    standard: tuple[float, ...] = ()  # a standard population's weights, by five years of age
    threshold: float | None = None  # the level that policy aims to bring it below
    sex: str | None = None  # the sex that the threshold is for; by default, both together

    @property
    def unit(self) -> str:
        if not self.is_rate:
            return "%"
        return f"per {self.per}" if self.per > 1 else "per person-year"

    @property
    def counted_as(self) -> str:
        """What it adds up to over time."""
        return "cases" if self.is_rate else "person-years"

    @property
    def budget_name(self) -> str:
        """What its count is called, beside quantities whose names a measure may have too."""
        is_taken = self.name in ("doses", "headline", "unknowns", "health_lost", "fall")
        return f"{self.name}_count" if is_taken or self.name.startswith("cost") else self.name

    @property
    def title(self) -> str:
        return self.label or self.name[0].upper() + self.name[1:].replace("_", " ")

    @property
    def phrase(self) -> str:
        """The title, for the middle of a sentence."""
        title = self.title
        if not title[1:2].islower():
            return title  # it begins with an abbreviation, such as HPV
        return title[0].lower() + title[1:]


VACCINATED = Measure("vaccinated", is_rate=False, parts=(), label="Ever vaccinated")
