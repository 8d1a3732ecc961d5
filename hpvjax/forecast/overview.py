"""A forecast's main results as small tables of text, and the programme that it leads with."""

import numpy as np
import pandas as pd
import xarray as xr

from hpvjax.economics.appraisal import Appraisal, called
from hpvjax.economics.frontier import ON_FRONTIER
from hpvjax.forecast.outcomes import SHARE_OF_CASES, TREATMENTS_PER_DEATH, YEAR_BELOW, averted_name
from hpvjax.forecast.phrases import (
    NOTHING,
    capitalised,
    count,
    count_title,
    figure,
    measure_in_words,
    with_and_without,
)
from hpvjax.forecast.tables import by_level
from hpvjax.model.clock import Clock
from hpvjax.model.history import Measure
from hpvjax.model.types import ALL_TYPES
from hpvjax.study import numbers
from hpvjax.study.scenarios import CURRENT, NONE, Scenarios, this_year
from hpvjax.study.study import Study

_BUDGET_YEARS = 5

Columns = dict[str, list[str]]  # each heading, and its text for each programme


class Overview:
    """Reads a forecast's draws. With economics, it counts cases as they count costs.

    Attributes:
        names: The choices that the brief compares, from the one that gives no more doses.
        chosen: The best at the threshold or, if none can be called that, the one that averts most.
        reference: What the chosen one is told against: the comparator, unless that averts as much.
        counted_years: Those in which cases and costs are added up. Before them, no choices differ.
        budget_years: Five, from when the first new programme begins, or else from now.
        now: The label of the last year before those of the budget.
    """

    def __init__(
        self, study: Study, scenarios: Scenarios, draws: xr.Dataset, appraisal: Appraisal | None
    ) -> None:
        self.study = study
        self.scenarios = scenarios
        self.draws = draws
        self.appraisal = appraisal
        self.has_intervals = draws.sizes["draw"] > 1
        self._of_all_types = draws.sel(type=ALL_TYPES).transpose("programme", ..., "draw")

        self.names = [scenario.name for scenario in scenarios.choices]
        self.against = scenarios.comparator.name
        merits = averted = self.averted(study.headline).mean(axis=1)
        if appraisal and appraisal.is_ranked:
            merits = appraisal._net_benefit.mean(axis=1)
        self.chosen_scenario = scenarios.choices[merits.argmax()]
        self.chosen = self.chosen_scenario.name
        self.reference = self.against if averted[merits.argmax()] > 0 else self.names[0]

        clock = scenarios.clock
        firsts = {x.name: x.own.first_year for x in scenarios if x.own}
        first = min(firsts.values(), default=0)
        if appraisal:
            first = appraisal.economics.first_year or 0
        is_later = clock.is_calendar and clock.first_year < first <= clock.end
        self.counted_years = Clock.calendar(first, clock.end) if is_later else clock
        years = self.counted_years.programme_years
        begins = min((x for name, x in firsts.items() if name != CURRENT), default=this_year())
        self.budget_years = years[years >= min(begins, years[-1])][:_BUDGET_YEARS].tolist()
        self.now = clock.start + self.budget_years[0] - clock.first_year
        self.end = clock.in_words(clock.end)

    def of(self, quantity: str, names: list[str] | None = None) -> np.ndarray:
        """Return its draws [programme, ..., draw], by default for each of the choices."""
        names = self.names if names is None else names
        return self._of_all_types[quantity].sel(programme=names).data

    def averted(
        self, measure: Measure, names: list[str] | None = None, against: str = ""
    ) -> np.ndarray:
        """Return the draws [programme, draw] of what is averted, by default on the comparator."""
        quantity = averted_name(self.study, measure)
        return self.of(quantity, names) - self.of(quantity, [against or self.against])

    def _gains(self, averted: np.ndarray, names: list[str] | None = None) -> list[str]:
        """Return counts that are measured from the comparator, which has none itself."""
        gains = zip(names or self.names, averted, strict=True)
        return [NOTHING if name == self.against else count(x) for name, x in gains]

    def years_below(self, names: list[str] | None = None) -> list[str]:
        """Return the year from which each keeps the headline below its threshold."""
        clock = self.scenarios.clock

        def text(year: float) -> str:
            if year <= clock.start:
                return "always"
            return f"{year:g}" if np.isfinite(year) else f"after {clock.end}"

        years = self.of(YEAR_BELOW, names)
        bands = np.quantile(years, [0.025, 0.5, 0.975], axis=1, method="inverted_cdf").T
        return [
            median if low == high else f"{median} ({low} to {high})"
            for low, median, high in (map(text, band) for band in bands)
        ]

    def table(self) -> pd.DataFrame:
        """Return the brief's table, with a row for each choice."""
        headline = self.study.headline
        columns: Columns = {"Programme": self.names}
        for measure in self.study.counted_measures:
            what = headline.counted_as if measure is headline else measure.title
            columns[f"{capitalised(what)} averted"] = self._gains(self.averted(measure))
        if headline.threshold:
            columns[f"Below {headline.threshold:g} from"] = self.years_below()
        columns |= self._budget()
        if worth := self.appraisal:
            columns[f"ICER ({worth.per_health})"] = _ratios(worth, self.names)
            if len(self.names) > 2:
                ratios = pairs_in_words(worth, self.against, self.names)
                columns[f"ICER against {self.against}"] = ratios
        return pd.DataFrame(columns)

    def _budget(self) -> Columns:
        """Return the doses of the first years, and with economics what they and screening cost."""
        years = self.budget_years
        period = f"{years[0]}-{years[-1]}" if len(years) > 1 else str(years[0])
        period = period if self.scenarios.clock.is_calendar else f"years {period}"
        is_counted = np.isin(self.scenarios.clock.programme_years, years)
        if not self.appraisal:
            return {f"Doses, {period}": _counts(self.of("doses")[:, is_counted].sum(axis=1))}
        texts = []
        for name in self.names:
            own = self.appraisal.accounts[name].budget
            spent = (own["cost_of_doses"] + own["cost_of_screening"])[:, is_counted].sum(axis=1)
            texts.append("not known" if np.isnan(own["cost"]).any() else figure(spent))
        return {f"Budget, {period} ({self.appraisal.economics.currency})": texts}

    def _totals(self, quantity: str, names: list[str]) -> list[str]:
        return _counts(self.of(quantity, names).sum(axis=1, dtype=float))

    def _effort(self, names: list[str]) -> Columns:
        one = self.study.headline.counted_as.removesuffix("s")
        per_case = self.of("vaccinated_per_case_averted", names)
        return {
            "People vaccinated": self._totals("vaccinated", names),
            f"People vaccinated for each {one} averted": _figures(per_case),
        }

    def effort(self) -> pd.DataFrame:
        """Return what each programme takes over the whole horizon, and where it ends."""
        names = [scenario.name for scenario in self.scenarios]
        heading = f"{measure_in_words(self.study.headline)} in {self.end}"
        columns = {"Programme": names, heading: _figures(self.of("headline", names)[:, -1])}
        return pd.DataFrame(columns | self._effort(names))

    def _workload(self, names: list[str]) -> Columns:
        columns = {count_title(x): self._totals(x, names) for x in self.scenarios.workload}
        if TREATMENTS_PER_DEATH in self._of_all_types:
            ratios = self.of(TREATMENTS_PER_DEATH, names)
            columns["Further treatments for each death averted"] = _figures(ratios)
        return columns

    def screening(self) -> pd.DataFrame:
        """Return the tests and treatments of each programme that screens, in all the years."""
        names = [scenario.name for scenario in self.scenarios if scenario.screens]
        return pd.DataFrame({"Programme": names} | self._workload(names))

    def levels(self) -> pd.DataFrame:
        """Return what each choice does in the stratum and outside it, and the stratum's share."""
        stratum = self.study.people.stratum
        assert stratum is not None
        cases = self.study.headline.counted_as
        averted = self.of(by_level("cases_averted"))
        averted = averted - averted[self.names.index(self.against)]
        at_the_end = self.of(by_level("headline"))[:, -1]
        columns = {"Programme": self.names}
        people = with_and_without(stratum)
        for k, whom in enumerate(people.values()):
            columns[f"Level in {self.end}, {whom}"] = _figures(at_the_end[:, k])
            columns[f"{capitalised(cases)} averted, {whom}"] = self._gains(averted[:, k])
        heading = f"Share of {cases} {people[stratum.name]} in {self.end} (%)"
        return pd.DataFrame(columns | {heading: _figures(self.of(SHARE_OF_CASES)[:, -1])})

    def summary(self) -> pd.DataFrame:
        """Return `summary.csv`, which has a column for each programme and covers all the years."""
        study = self.study
        headline = study.headline
        clock = self.scenarios.clock
        names = [scenario.name for scenario in self.scenarios]
        at_start = self.of("headline_at_start", names)
        rows = {
            f"{measure_in_words(headline)} at the start": _figures(at_start),
            f"In {self.end}": _figures(self.of("headline", names)[:, -1]),
        }
        if headline.threshold:
            rows[f"Below {headline.threshold:g} from"] = self.years_below(names)
        in_all = f"{capitalised(headline.counted_as)} averted {clock.span_in_words}"
        for measure in study.counted_measures:
            label = in_all if measure is headline else f"{measure.title} averted"
            rows[label] = _counts(self.of(averted_name(study, measure), names))
        rows |= self._effort(names) | self._workload(names)
        if study.declaration.r0_decides and self.has_intervals:
            subject = "every type" if study.types else "the infection"
            chances = _chances(self.of("probability_of_elimination", names))
            rows[f"Chance that {subject} is eliminated some day"] = chances
        if clock.is_calendar:
            rows["Begins in"] = [
                str(x.own.first_year) if x.own else NOTHING for x in self.scenarios
            ]
        if worth := self.appraisal:
            rows[f"Cost of further health ({worth.per_health})"] = _ratios(worth, names)
            rows["Discounted to"] = [clock.in_words(worth.economics.first_year or 0)] * len(names)
            rows[f"ICER against {self.against}"] = pairs_in_words(worth, self.against, names)
        for measure in study.counted_measures if self.against != NONE else ():
            label = f"{measure.title} averted against {self.against}"
            rows[label] = self._gains(self.averted(measure, names), names)
        table = [[label, *row] for label, row in rows.items()]
        return pd.DataFrame(table, columns=["result", *names])

    def differences(self) -> pd.DataFrame:
        """Return how many more cases the chosen programme averts than each other one."""
        headline = self.study.headline
        others = [name for name in self.names[1:] if name != self.chosen]
        gaps = -self.averted(headline, others, self.chosen)
        heading = f"More {headline.counted_as} averted by {called(self.chosen)}"
        columns = {"Against": others, heading: _counts(gaps)}
        if self.has_intervals:
            columns["Chance that it averts more"] = _chances(gaps > 0)
        return pd.DataFrame(columns)

    def long_run(self) -> pd.DataFrame:
        """Return what becomes of each programme and set of types, and whether it is eliminated."""
        study = self.study
        names = [scenario.name for scenario in self.scenarios if scenario.own]
        draws = self.draws.sel(programme=names).transpose("programme", "type", ..., "draw")
        types = [study.title_of(name) for name in draws["type"].data]

        def rows(quantity: str) -> np.ndarray:
            return draws[quantity].data.reshape(len(names) * len(types), -1)

        columns = {"Programme": np.repeat(names, len(types)).tolist()}
        if study.types:
            columns["Types"] = types * len(names)
            span = self.scenarios.clock.span_in_words
            heading = f"{capitalised(study.headline.counted_as)} averted {span}"
            columns[heading] = _counts(rows("cases_averted"))
        else:
            columns["Years to settle"] = _figures(rows("years_to_equilibrium"), ".0f")
        columns["Fall (%)"] = _figures(rows("fall"))
        columns["Reproduction number"] = _figures(rows("reproduction_number"), ".2f")
        if study.declaration.r0_decides:
            columns["Least coverage (%)"] = _figures(100 * rows("least_coverage"), ".0f")
        if study.declaration.r0_decides and self.has_intervals:
            columns["Chance of elimination"] = _chances(rows("probability_of_elimination"))
        return pd.DataFrame({k: x for k, x in columns.items() if set(x) != {NOTHING}})


def ratios_in_words(frontier: pd.DataFrame) -> pd.Series:
    """Return each choice's ICER, or why it has none."""
    texts = frontier["icer"].map(numbers.amount).where(frontier["icer"].notna(), "cheapest")
    return texts.where(frontier["status"] == ON_FRONTIER, frontier["status"])


def pairs_in_words(appraisal: Appraisal, against: str, names: list[str]) -> list[str]:
    """Return each one's ICER against another, in words where a bare ratio would mislead."""

    def text(cost: float, health: float, icer: float) -> str:
        if np.isnan(cost):
            return "not known"
        if cost * health > 0:
            lost = f" saved per {appraisal.economics.health_unit} lost"
            return numbers.amount(icer) + lost * bool(cost < 0)
        return "the same" if cost == health else "dominates" if cost < health else "dominated"

    rows = appraisal.pairs[appraisal.pairs["against"] == against]
    texts = {x[0]: text(*x[2:5]) for x in rows.to_numpy()}
    return [texts.get(name, NOTHING) for name in names]


def _ratios(appraisal: Appraisal, names: list[str]) -> list[str]:
    texts = ratios_in_words(appraisal.frontier.set_index("programme"))
    return [texts.get(name, NOTHING) for name in names]


def _figures(draws: np.ndarray, style: str = "") -> list[str]:
    return [figure(x, style) for x in draws]


def _counts(draws: np.ndarray) -> list[str]:
    return list(map(count, draws))


def _chances(holds: np.ndarray) -> list[str]:
    return list(map(numbers.chance, holds.mean(axis=1)))
