"""A study: the model, the data and the likelihood."""

import copy
import itertools
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass, field, replace
from datetime import date
from functools import cached_property
from html import escape

import numpy as np
import pandas as pd

from hpvjax.likelihoods import LIKELIHOODS, Likelihood
from hpvjax.likelihoods.design import Dating, Design
from hpvjax.likelihoods.rows import compared_times, periods_of
from hpvjax.model.dynamics import Declaration, Model
from hpvjax.model.formulas import Formula
from hpvjax.model.history import History, Measure
from hpvjax.model.measures import View
from hpvjax.model.parameters import define
from hpvjax.model.population import Population
from hpvjax.model.reproduction import reproduction_number_on_host
from hpvjax.model.scope import NewValue
from hpvjax.model.structure import SEXES, Structure
from hpvjax.model.types import EVERY_TYPE, POOLED, TypeGroup, TypeSet
from hpvjax.runtime.arrays import Numbers
from hpvjax.study import description
from hpvjax.study.coverage import coverage_in_words
from hpvjax.study.economics import Economics
from hpvjax.study.groups import as_seen_by
from hpvjax.study.learning import Learning, LearntPrior, Lessons, Source, fingerprints
from hpvjax.study.parameter_map import ParameterMap
from hpvjax.study.people import People
from hpvjax.study.priors import Prior, quantiles
from hpvjax.study.probing import probed
from hpvjax.study.programmes import Programme, ScreeningKeys
from hpvjax.study.scenario import Scenario
from hpvjax.study.settings import Parameter, Value, coordinates, inputs_of
from hpvjax.tables.hpv_types import parse_types
from hpvjax.tables.words import OF_ALL_TYPES, RATIO

_DESCRIBED_DRAWS = 200


@dataclass(frozen=True, eq=False, repr=False)
class Study:
    """A study is made by `load_study`. Each of its parameters is a value, a prior or a formula.

    Attributes:
        name: What reports call it.
        data: Its rows, as they were understood.
        likelihood: The likelihood's name.
    """

    name: str
    description: str
    structure: Structure
    people: People
    history: History
    measures: tuple[Measure, ...]
    parameters: Mapping[str, Parameter]
    likelihood: str
    data: pd.DataFrame
    programme: Programme | None = None  # the vaccination that took place
    notes: Mapping[str, str] = field(default_factory=dict)  # the comments beside parameters
    types: tuple[TypeGroup, ...] = ()  # as declared
    economics: Economics | None = None
    nobody_vaccinated: bool = False  # it says programme = "none", and does not merely lack one
    warnings: tuple[str, ...] = ()  # that were given as it was read
    screening: ScreeningKeys = field(default_factory=dict)  # its tests and pathways
    learning: Learning | None = None  # its [learn]

    @property
    def priors(self) -> dict[str, Prior]:
        """The free parameters as they are stated. Only `columns` has what was learnt."""
        return {name: p for name, p in self.parameters.items() if isinstance(p, Prior)}

    @cached_property
    def declaration(self) -> Declaration:
        ranges = self.programme.named if self.programme else {}
        for name in self.noise_names:
            if isinstance(self.parameters.get(name), Formula):
                ranges[name] = define(name)
        stated = Declaration(
            self.structure,
            self.history,
            self.measures,
            ranges=tuple(ranges.items()),
            groups=self.type_groups,
        )
        priors = [prior for _, prior in self.columns]
        return probed(ParameterMap(stated, self.population, self.parameters, ()), priors)

    @property
    def type_groups(self) -> tuple[TypeGroup, ...]:
        """The groups of types that are solved are the declared ones, or else one group of one."""
        return self.types or (POOLED,)

    @property
    def reported_types(self) -> tuple[TypeSet, ...]:
        """Results are given for all types, and for each declared group."""
        return EVERY_TYPE, *(TypeSet(group.name, group.members) for group in self.types)

    @cached_property
    def views(self) -> tuple[View, ...]:
        """The views are those of the reported types, and then any other that a data row needs."""
        needed = itertools.chain(map(View, self.reported_types), *self.views_of_rows)
        return tuple(dict.fromkeys(needed))

    @cached_property
    def views_of_rows(self) -> list[tuple[View, View]]:
        """Each row has a view of its own, and one that its value may be divided by."""
        sets = {type_set.name: type_set for type_set in self.reported_types}
        views = []
        for name, row in zip(self.types_of_rows, self.data.itertuples(), strict=True):
            types = sets.get(name) or TypeSet(name, parse_types(name))
            among = row.among if isinstance(row.among, str) else ""
            own = View(types, among, int(np.nan_to_num(row.activity)))
            other = own._replace(types=EVERY_TYPE) if row.unit == OF_ALL_TYPES else own
            if row.unit == RATIO and self.people.stratum:
                other = own._replace(among=({*self.people.stratum.levels} - {among}).pop())
            views.append((own, other))
        return views

    @property
    def types_of_rows(self) -> list[str]:
        """The name of each data row's type set."""
        if self.types and "type" in self.data:
            return list(self.data["type"])
        return [EVERY_TYPE.name] * len(self.data)

    def title_of(self, type_set: str) -> str:
        """Return what a reader calls the type set of this name, such as "HPV-16"."""
        titles = {EVERY_TYPE.name: "All types"} | {x.name: x.title for x in self.types}
        return titles.get(type_set, f"HPV-{type_set}")

    def measure_named(self, name: str) -> Measure:
        return next(measure for measure in self.measures if measure.name == name)

    def parameters_of(self, group: TypeGroup) -> dict[str, Parameter]:
        """Return the shared parameters and the group's own, by the names that formulas use."""
        return as_seen_by(group.name, self.parameters)

    @cached_property
    def population(self) -> Population:
        return self.people.in_groups(self.structure)

    @property
    def parameter_map(self) -> ParameterMap:
        return ParameterMap(self.declaration, self.population, self.parameters, self.noise_names)

    @cached_property
    def design(self) -> Design:
        views = np.array([list(map(self.views.index, pair)) for pair in self.views_of_rows], int)
        by_age_group = LIKELIHOODS[self.likelihood].counts_age_groups
        return Design.of(self.data, self.dating, views, by_age_group)

    @property
    def dating(self) -> Dating:
        """The times that its rows are compared with: a programme's years, and the equilibrium."""
        stratum = self.people.stratum
        if self.first_year is None:
            times = np.unique(compared_times(self.data, self.measures))
            return Dating(times, self.population, self.measures, stratum=stratum)
        last = np.nanmax(
            periods_of(pd.concat([self.data["year"], self.data["baseline"]])), initial=0
        )
        years = np.arange(self.first_year, int(last) + 1)
        vaccinated = np.zeros((len(years) + 1, len(SEXES), self.structure.followed.ages))
        if self.programme and self.programme.deliveries and len(years):
            vaccinated[:-1] = Scenario.of("", self.programme).reached(self.structure, years)
        return Dating(np.append(years, np.inf), self.population, self.measures, vaccinated, stratum)

    @property
    def first_year(self) -> int | None:
        """The year in which its programme or its stratum leaves the equilibrium, if either does."""
        stratum = self.people.stratum
        years = [self.programme.first_year] if self.programme else []
        if stratum and stratum.changes:
            years.append(stratum.first_year)
        return min(years, default=None)

    def ageing_by(self, ageing: str) -> "Study":
        return replace(self, structure=replace(self.structure, ageing=ageing))

    @property
    def headline(self) -> Measure:
        """The measure that a forecast leads with."""
        return self.measures[0]

    @property
    def counted_measures(self) -> tuple[Measure, ...]:
        """A forecast adds up the headline's cases, and in a real population every rate's."""
        others = [x for x in self.measures[1:] if x.is_rate and self.people.demography]
        return self.headline, *others

    @property
    def in_calendar_time(self) -> bool:
        return self.first_year is not None or self.people.demography is not None

    @property
    def last_year(self) -> int:
        """This is the year of the last data, or else the last before the programme begins."""
        years = periods_of(self.data["year"].dropna())
        if np.isfinite(years).any():
            return int(np.nanmax(years))
        return self.programme.first_year - 1 if self.programme else date.today().year

    def __deepcopy__(self, memo: dict) -> "Study":
        """Copy all that can be edited. The rest is frozen."""
        other = copy.copy(self)
        vars(other).update(
            data=self.data.copy(), parameters=dict(self.parameters), notes=dict(self.notes)
        )
        return other

    def build_likelihood(self, design: Design | None = None) -> Likelihood:
        kind = LIKELIHOODS[self.likelihood]
        return kind(self.data, design or self.design, self.structure, self.measures)

    def groups(self, prior: Prior | Value) -> list:
        """Return the labels of a parameter's age groups, activity groups or knots."""
        return coordinates(prior, self.structure)

    @property
    def columns(self) -> list[tuple[str, Prior]]:
        """The label and the prior of each coordinate of a position, such as `DIm[15-19]`."""
        learnt = self.learnt.marginals if self.learnt else {}
        return list((self.stated_priors | learnt).items())

    @property
    def stated_priors(self) -> dict[str, Prior]:
        """Each column's prior as its file states it, before anything is learnt."""
        labels = self._labels_by_name
        return {label: prior for name, prior in self.priors.items() for label in labels[name]}

    @property
    def learnt_priors(self) -> dict[str, list[Prior]]:
        """The priors in force, by group or knot, of each parameter that has any from a past fit."""
        inherited = set(self.learnt.inherited if self.learnt else ())
        columns = dict(self.columns)
        by_name = self._labels_by_name.items()
        return {name: [columns[x] for x in own] for name, own in by_name if inherited & set(own)}

    @cached_property
    def learnt(self) -> LearntPrior | None:
        """The joint prior that `[learn]` puts in place of some of the stated ones."""
        learning = self.learning
        return learning.prior_for(self.stated_priors, self.always_own) if learning else None

    @property
    def always_own(self) -> set[str]:
        """The parameters of its likelihood and its programme's coverage, which are never learnt."""
        names = [*self.noise_names, *(self.programme.named_shares if self.programme else ())]
        return set(inputs_of(names, self.parameters))

    def lessons(self, values: np.ndarray) -> Lessons:
        """Return what a fit hands on to the next, given its posterior's draws."""
        source = Source(self.name, tuple(self.row_fingerprints))
        learning = self.learning or Learning()
        return learning.after(source, self.stated_priors, self.always_own, values)

    @property
    def row_fingerprints(self) -> list[str]:
        demography = self.people.demography
        return fingerprints(self.data, demography.country if demography else None)

    @property
    def labels(self) -> list[str]:
        """The free parameters' names, with one for each group or knot."""
        return list(itertools.chain(*self._labels_by_name.values()))

    @property
    def _labels_by_name(self) -> dict[str, list[str]]:
        priors = self.priors.items()
        return {name: [f"{name}[{x}]" for x in self.groups(p)] or [name] for name, p in priors}

    @property
    def axes(self) -> dict[str, str]:
        """Each free parameter that has groups or knots has an axis of this name in a fit."""
        axes = {name: f"{name}_knot" if x.knots else x.by for name, x in self.priors.items()}
        return {name: axis for name, axis in axes.items() if axis}

    @property
    def stored_names(self) -> dict[str, str]:
        """Each free parameter's name among a fit's draws, where it cannot be that of an axis."""
        axes = {"chain", "draw", *self.axes.values()}
        names = {}
        for name in self.priors:
            stored = name
            if name in axes:
                while stored in axes or stored in self.priors:
                    stored += "_"
            names[name] = stored
        return names

    def name_values(self, flat: Numbers) -> dict[str, Numbers]:
        """Split a last axis that runs over `columns` into the named parameters."""
        return self.parameter_map.name_values(flat)

    def model_parameters(self, flat: Numbers) -> list[dict[str, Numbers]]:
        """Return all that each group of types' model needs, given a value for each column."""
        return self.parameter_map.model_parameters(flat)

    def model_at(self, flat: Numbers, changes: Sequence[NewValue] = (), group: int = 0) -> Model:
        """Return a group's model. From a NumPy array it is in NumPy, and nothing is compiled."""
        return self.parameter_map.models_with(flat)(changes)[group]

    def numbers(self, names: Iterable[str], flat: Numbers, group: int = 0) -> dict[str, Numbers]:
        """Return those of these single numbers that exist. `flat` may have leading axes."""
        return self.parameter_map.numbers(names, flat, group)

    def is_single_number(self, name: str) -> bool:
        """Return whether every group of types has the parameter, as one number for everyone."""
        return all(
            isinstance(source, Prior | Value) and not self.groups(source)
            for source in self._sources(name)
        )

    def is_estimated(self, name: str) -> bool:
        """Return whether the parameter has a prior, or is a formula in one that has."""
        return any(isinstance(source, Prior) for source in self._sources(name))

    def _sources(self, name: str) -> list[Parameter | None]:
        """Return the values and priors that a name comes to in any group; None for all else."""
        by_group = map(self.parameters_of, self.type_groups)
        inputs = [own.get(x) for own in by_group for x in inputs_of([name], own)]
        return [x for x in inputs if not isinstance(x, Formula)]

    @property
    def noise_names(self) -> list[str]:
        """The parameters that its likelihood can have."""
        return list(LIKELIHOODS[self.likelihood].parameters)

    def noise_parameters(self, flat: Numbers) -> dict[str, Numbers]:
        return self.parameter_map.noise_parameters(flat)

    def prior_quantiles(self, levels: np.ndarray) -> np.ndarray:
        """Return each of `columns` at a level of its own prior."""
        return quantiles([prior for _, prior in self.columns], levels)

    def from_unit_cube(self, points: np.ndarray) -> np.ndarray:
        """Turn uniform points into draws from the prior, with any correlations that it has."""
        return self.prior_quantiles(self.learnt.correlated(points) if self.learnt else points)

    def draw_from_prior(self, rng: np.random.Generator, count: int) -> np.ndarray:
        return self.from_unit_cube(rng.random((count, len(self.columns))))

    def flatten(self, named: Numbers) -> np.ndarray:
        """Return a fit's named draws as rows, with a column for each of the labels."""
        draws = named.sizes["chain"] * named.sizes["draw"]
        stored = self.stored_names.values()
        return np.hstack([named[name].to_numpy().reshape(draws, -1) for name in stored])

    def r0_by_group_on_host(self, values: np.ndarray) -> np.ndarray:
        """Return each group of types' R0, or NaN where the values are impossible."""
        with np.errstate(all="ignore"):
            models = self.parameter_map.models_with(values)(())
            return np.array([reproduction_number_on_host(model) for model in models])

    def parameter_table(self) -> pd.DataFrame:
        """Return each parameter's meaning and its setting."""
        return description.parameter_table(self.parameters, self.notes, self.learnt_priors)

    def describe(self) -> str:
        """Return the whole study as it was understood, and the prior's range of R0."""
        draws = self.draw_from_prior(
            np.random.default_rng(0), _DESCRIBED_DRAWS if self.priors else 1
        )
        r0 = np.array([self.r0_by_group_on_host(values) for values in draws])
        r0_in_words = description.r0_in_words(r0, self.types, self.declaration.r0_decides)
        people = description.population(self.structure, self.people)
        flows = [description.compartments(self.history), description.flows_table(self.history)]
        parameters = self.parameter_table()[["parameter", "kind", "setting"]]
        programme = description.programme(self.programme, self.nobody_vaccinated)
        rows = description.data_rows(self.data, self.likelihood, self.first_year, self.types)
        return description.as_text(
            {
                f"Study {self.name}": [self.description, people],
                "Types": description.types(self.types, self.parameters),
                **description.stratum(self.people),
                "Flows": flows,
                **description.screening(self.screening),
                "Measures": [description.measures_table(self.measures)],
                f"Parameters ({len(self.columns)} free)": [parameters],
                **description.learning(self.learnt),
                "Programme": [*programme, self._coverage_in_words()],
                f"Data ({len(self.data)} rows)": rows,
                "Reproduction number": r0_in_words,
            }
        )

    def _coverage_in_words(self) -> str:
        if self.programme is None or not self.programme.deliveries:
            return ""
        scenario = Scenario.of(self.programme.name, self.programme)
        means = np.array([prior.centre for _, prior in self.columns])
        sentence = coverage_in_words(
            scenario, self.declaration, self.numbers(scenario.named, means), self.people.stratum
        )
        shares = [share for delivery in scenario.deliveries for share in delivery.shares]
        if any(isinstance(share, str) and self.is_estimated(share) for share in shares):
            return f"{sentence} That is at the priors' means."
        return sentence

    def __repr__(self) -> str:
        return (
            f"Study({self.name!r}: {len(self.data)} rows, {len(self.columns)} parameters, "
            f"likelihood {self.likelihood!r})"
        )

    def _repr_html_(self) -> str:
        heading = f"<p><b>{escape(repr(self))}</b></p><p>{escape(self.description)}</p>"
        return heading + self.parameter_table().to_html(index=False)
