"""Follow every scenario on the same draws, and reduce them to a forecast's draws and tables.

The draws are taken a chunk at a time, and only the tails of the yearly values by age are kept. So
memory grows little with their number. The devices solve one scenario while the host sums up the one
before.
"""

from collections import defaultdict
from concurrent.futures import Future, ThreadPoolExecutor
from functools import cached_property, partial

import numpy as np
import pandas as pd
import xarray as xr

from hpvjax.economics.ledger import Ledger
from hpvjax.errors import InputError
from hpvjax.forecast import tables
from hpvjax.forecast.basis import ForecastOptions, Inputs, bytes_of_a_draw
from hpvjax.forecast.outcomes import Impact, Outcomes
from hpvjax.forecast.projection import Projection
from hpvjax.inference.bands import Tails, over_time
from hpvjax.model.structure import SEXES
from hpvjax.runtime.compiling import release_freed_memory
from hpvjax.runtime.devices import join
from hpvjax.runtime.progress import Report
from hpvjax.study.scenario import Scenario
from hpvjax.study.scenarios import Scenarios
from hpvjax.study.study import Study

_MOST_BYTES_IN_A_CHUNK = 30_000_000  # of one scenario's yearly values
_ESTIMATES = ("mean", "low", "high", "survey_low", "survey_high")


class ScenarioResults:
    """One scenario's results, to which the draws are added a chunk at a time."""

    def __init__(
        self, scenarios: Scenarios, scenario: Scenario, projection: Projection, draws: int
    ) -> None:
        self.scenario = scenario
        self.rows = projection.rows
        self._study = projection.rows.study
        self._scenarios = scenarios
        self._series = projection.series
        self._shown = projection.clock  # which has some years before the scenarios'
        self._draws = draws
        self._tails: dict[object, Tails] = defaultdict(partial(Tails, draws))
        self._yearly: dict[str, dict] = {}  # each quantity's attributes
        self._chunks: dict[str, list] = defaultdict(list)  # of what is kept of every draw
        self._rebounds = 0  # draws whose infection returns after less than one person had it

    def add(self, inputs: Inputs, own: xr.Dataset, baseline: xr.Dataset, seed: list[int]) -> None:
        """Take some more draws. With a seed, what a survey would see of them is drawn too."""
        impact = Impact(self._scenarios, self.scenario, self.rows, own, baseline)
        yearly = impact.yearly()
        self._chunks["ledgers"].append(impact.ledgers())
        self._chunks["by_year"].append(impact.by_view())
        self._chunks["outcomes"].append(impact.overall(yearly, inputs.unknowns))
        if not any(self.scenario is x for x in self._scenarios):
            return
        carriers = own["carriers"].data[-self._scenarios.clock.years :]
        had_gone = np.logical_or.accumulate(carriers < 1, axis=0)
        self._rebounds += (had_gone & (carriers >= 1)).any(axis=(0, 1)).sum()
        for name, draws in yearly.items():
            self._yearly[name] = draws.attrs
            self._tails[name].add(draws.data)
        self._tails["level"].add(own["level"].data)
        if seed:
            self._add_surveys(inputs, own["level"].data, seed)
        if "series" in own:
            self._tails["series"].add(self._series.of_sums(own["series"].data).astype(float))
        if "risk" in own:
            self._tails["risk"].add(np.moveaxis(own["risk"].data, 2, 0))

    def _add_surveys(self, inputs: Inputs, level: np.ndarray, seed: list[int]) -> None:
        """Draw what a survey would see, in each year that differs from the one before."""
        places, years_of_age = self.rows.surveyed
        likelihood = self._study.build_likelihood()
        noise = self._study.noise_parameters(inputs.values)
        for k, measure in enumerate(self._study.measures):
            true = level[:, k, places]
            is_new = np.append(True, (true[1:] != true[:-1]).any(axis=(1, 2, 3)))
            rng = np.random.default_rng([*seed, k])
            seen = likelihood.survey(rng, measure, true[is_new], years_of_age, noise)
            seen = seen.reshape(len(seen), -1, seen.shape[-1])[is_new.cumsum() - 1]
            weights = self.rows.of_surveyed[measure.standard].astype(seen.dtype)
            self._tails["survey", k].add(weights @ seen)

    @cached_property
    def ledgers(self) -> dict[str, Ledger]:
        """The ledger of everyone, and then that of each level of a stratum."""
        chunks = self._chunks.pop("ledgers")
        return {among: join([x[among] for x in chunks]) for among in chunks[0]}

    @cached_property
    def outcomes(self) -> Outcomes:
        """What it comes to, by `row` or by `view`."""
        return _joined(self._chunks.pop("outcomes"))

    def take_draws(self) -> Outcomes:
        """Return its outcomes in both sexes and all ages, and hand over its yearly values."""
        overall = {"row": xr.Variable("view", self.rows.place())}
        outcomes = {k: x[overall] if "row" in x.dims else x for k, x in self.outcomes.items()}
        return outcomes | _joined(self._chunks.pop("by_year"))

    @property
    def notes(self) -> list[str]:
        note = (
            f"{self.scenario.name}: in {self._rebounds:,} of {self._draws:,} draws the infection "
            f"returns from less than one person in {self._study.population.people.sum():,.0f}. The "
            "model has no chance extinction. In life it would return only if it were brought in "
            "again."
        )
        return [note] if self._rebounds else []

    def measures_table(self) -> pd.DataFrame:
        bands = np.where(self.rows.is_empty[:, None], np.nan, self._tails["level"].band())
        by_measure = {}
        for k, measure in enumerate(self._study.measures):
            survey = np.full_like(bands[1:, :, k], np.nan)
            if ("survey", k) in self._tails:
                # Gaussian noise can go below 0. Cutting it before the means would bias them.
                ends = np.array(self._tails["survey", k].band()[1:]).clip(min=0)
                survey[..., : ends.shape[-1]] = ends
            only = {"among": True} if measure.name == self._study.structure.stratum else {}
            attributes = {"unit": measure.unit, "is_level": True, "only": only}
            shown = tables.shown_rows(self.rows.labels, measure, attributes)
            columns = dict(zip(_ESTIMATES, [*bands[:, :, k], *survey], strict=True))
            by_measure[measure.name] = tables.by_time(shown, self._shown.labels[1:], **columns)
        return tables.in_order(tables.stack(by_measure, "measure"))

    def yearly_table(self) -> pd.DataFrame:
        clock = self._scenarios.clock
        by_quantity = {}
        for name, attributes in self._yearly.items():
            band = self._tails[name].band()
            times = clock.programme_years if len(band.mean) == clock.years else clock.labels
            shown = tables.shown_rows(self.rows.labels, self._study.headline, attributes)
            by_quantity[name] = tables.by_time(shown, times, **band._asdict())
        return tables.in_order(tables.stack(by_quantity, "quantity"))

    def series_table(self) -> pd.DataFrame:
        return self._series.table(self._tails["series"].band() if "series" in self._tails else None)

    def cohorts_table(self) -> pd.DataFrame:
        """Return each birth cohort's expected events, for each person alive at the first age."""
        columns = ["measure", "sex", "born", "risk", "low", "high", "to_age"]
        if "risk" not in self._tails:
            return pd.DataFrame(columns=columns)
        clock = self._shown
        edges = self._study.structure.age_edges
        youngest, oldest = int(edges[0]), int(edges[-1]) - 1
        born = np.arange(clock.first_year - oldest, clock.end - youngest + 1)
        rates = [measure.name for measure in self._study.measures if measure.is_rate]
        labels = pd.MultiIndex.from_product([rates, SEXES], names=columns[:2]).to_frame(index=False)
        band = (x.reshape(len(born), -1) for x in self._tails["risk"].band())
        table = over_time(labels, born, **dict(zip(columns[3:], band, strict=False)))
        table = table.rename(columns={"time": "born"})
        return table.assign(to_age=np.minimum(clock.end - table["born"], oldest))


def _joined(chunks: list[Outcomes]) -> Outcomes:
    return {name: xr.Variable.concat([x[name] for x in chunks], "draw") for name in chunks[0]}


def summarise(
    study: Study,
    scenarios: Scenarios,
    options: ForecastOptions,
    inputs: Inputs,
    report: Report,
    with_surveys: bool = False,
) -> tuple[Inputs, dict[str, ScenarioResults]]:
    """Return the draws that could be solved, and each scenario's results in them.

    Every scenario must rest on the same draws. So when some fail, it begins again without them.
    """
    count = len(inputs.values)
    projection = Projection(study, scenarios, options, count)
    report("compiling", 0)
    for program in projection.compile(inputs):
        program.result()
    # It does not depend on the programmes, and so nor do the random numbers of survey bands.
    fitting = _MOST_BYTES_IN_A_CHUNK // bytes_of_a_draw(study, scenarios, options)
    size = projection.draws_a_round * max(1, fitting // projection.draws_a_round)
    summaries = {x.name: ScenarioResults(scenarios, x, projection, count) for x in scenarios.solved}
    is_solved = np.ones(count, bool)
    adding: Future | None = None
    with ThreadPoolExecutor(1) as host:
        for first in range(0, count, size):
            own_draws = slice(first, first + size)
            chunk = inputs.only(own_draws)
            start = projection.start(chunk)
            baseline = None
            for done, (name, summary) in enumerate(summaries.items()):
                share = (first + len(chunk.values) * done / len(summaries)) / count
                report(f"{name}: {first:,} draws", share)
                own = projection(name, chunk, start)
                baseline = own if baseline is None else baseline
                is_solved[own_draws] &= np.isfinite(own["level"].data[-1]).all(axis=(0, 1))
                if adding:
                    adding.result()
                if is_solved.all():  # or the rest are solved only to find any more that fail
                    seed = [options.seed, 2, first] if with_surveys else []
                    adding = host.submit(summary.add, chunk, own, baseline, seed)
            release_freed_memory()  # what is kept of each chunk would pin the space around it
        if adding:
            adding.result()
    if is_solved.all():
        return inputs, summaries
    if not is_solved.any():
        name = options.solver.name
        raise InputError(
            f"The solver '{name}' failed on every draw. Try kvaerno, or a larger rtol."
        )
    return summarise(study, scenarios, options, inputs.only(is_solved), report, with_surveys)
