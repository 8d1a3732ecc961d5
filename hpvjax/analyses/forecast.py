"""Forecast vaccination from a fit."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from html import escape
from pathlib import Path
from typing import Any, TypeAlias

import jax
import numpy as np
import pandas as pd

from hpvjax.analyses import impact
from hpvjax.analyses.projection import Projection, Projector
from hpvjax.analyses.survey_noise import surveyed
from hpvjax.errors import InputError, check_range, check_seed, warn
from hpvjax.inference.fit import Fit
from hpvjax.inference.forward import Solver
from hpvjax.inference.progress import progress_bar
from hpvjax.inference.sampling import MOST_GIGABYTES
from hpvjax.model.observables import MEASURES, UNITS, with_totals
from hpvjax.samplers.devices import take
from hpvjax.study.programme_files import load_programme
from hpvjax.study.programmes import MOST_YEARS, NO_VACCINATION, Programme

ProgrammeSource: TypeAlias = str | Path | Mapping[str, Any]
UNCONVERGED = "The fit behind these results did not converge. Do not rely on them."
_MOST_PROGRAMMES = 20


@dataclass(frozen=True, eq=False, repr=False)
class Forecast:
    """Made by `vaccinate`. `table`, `impact`, `yearly` and `differences` are DataFrames."""

    fit: Fit
    programmes: list[Programme]
    years: int
    table: pd.DataFrame
    impact: pd.DataFrame
    yearly: pd.DataFrame
    differences: pd.DataFrame
    draws: int
    failed_draws: int
    # Draw by draw: the inputs, and for each programme its outcomes and its yearly incidence.
    _inputs: pd.DataFrame
    _outcomes: dict[str, dict[str, np.ndarray]]
    _incidence: dict[str, np.ndarray]

    def summary(self) -> pd.DataFrame:
        """The impact on both sexes and all ages together."""
        overall = self.impact.query("sex == 'both' and age == 'all'")
        return overall.drop(columns=["sex", "age"]).reset_index(drop=True)

    def verdict(self) -> list[str]:
        lines = [] if self.fit.converged else [UNCONVERGED]
        if self.failed_draws:
            lines.append(
                f"{self.failed_draws} of {self.draws + self.failed_draws} draws could not be "
                "solved. They are left out of every figure."
            )
        return lines + [self._headline(programme.name) for programme in self.programmes]

    def _headline(self, name: str) -> str:
        rows = self.summary().set_index(["programme", "quantity"]).loc[name]

        def figure(quantity: str, style: str) -> str:
            mean, low, high = rows.loc[quantity, ["mean", "low", "high"]].round(3) + 0.0
            return f"{mean:{style}} ({low:{style}} to {high:{style}})"

        settling = (
            "The horizon is too short to tell when it settles."
            if np.isnan(rows["mean"]["years_to_equilibrium"])
            else f"It settles after {figure('years_to_equilibrium', '.0f')} years."
        )
        return (
            f"{name}: warts incidence goes from {figure('baseline_incidence', '.2f')} to "
            f"{figure('final_incidence', '.2f')} per 1000 by year {self.years}, which averts "
            f"{figure('cases_averted', ',.0f')} cases {impact.PER_POPULATION}. {settling} The "
            f"probability of elimination is {rows['mean']['probability_of_elimination']:.0%}."
        )

    def __repr__(self) -> str:
        return "\n".join([f"Forecast from {self.fit.study.name!r}", *self.verdict()])

    def _repr_html_(self) -> str:
        lines = "".join(f"<p>{escape(line)}</p>" for line in repr(self).splitlines())
        return lines + self.summary().to_html(index=False, float_format="{:.4g}".format, na_rep="")


def vaccinate(
    fit: Fit,
    programmes: ProgrammeSource | Sequence[ProgrammeSource] = "paper",
    *,
    years: int = 80,
    draws: int = 1000,
    seed: int = 0,
    solver: str = "auto",
    rtol: float = 1e-4,
    progress: bool = True,
) -> Forecast:
    """Forecast one programme or several, on the same posterior draws, in float64.

    A programme is a built-in name, a TOML file, or a dictionary with such a file's keys.
    """
    study, method = fit.study, Solver(solver, rtol)
    structure = study.structure
    loaded = check_forecast(fit, programmes, years, draws, seed, method)
    rng = np.random.default_rng([seed, 2])
    values, levels = fit.values(draws), rng.random(draws)

    with jax.enable_x64(True), progress_bar("Forecasting", progress) as report:
        projector = Projector(study, years, max(p.statuses for p in loaded), method, draws)

        def project(programme: Programme) -> Projection:
            report(f"{programme.name}: starting", 0)
            return projector.spread(
                *projector.arguments(programme, values, levels),
                on_round=lambda done: report(f"{programme.name}: {done:,} draws", done / draws),
            )

        projections = [project(programme) for programme in loaded]
        baseline = (
            _at_rest(projections[0]) if projector.from_equilibrium else project(NO_VACCINATION)
        )

    solved = np.all(
        [np.isfinite(p.rates).all(axis=(1, 2, 3, 4)) for p in (*projections, baseline)], 0
    )
    if not solved.any():
        raise InputError(
            f"The solver '{solver}' failed on every draw. Try kvaerno, or a larger rtol."
        )
    if not solved.all():
        warn(f"{np.sum(~solved)} of {draws} draws could not be solved, and are left out.")
        projections, baseline, values, levels = take(
            (projections, baseline, values, levels), solved
        )

    inputs = pd.DataFrame(values, columns=study.labels)
    rates, yearly, impacts, overall, incidence = [], [], [], {}, {}
    for programme, projection in zip(loaded, projections, strict=True):
        name = programme.name
        for index, measure in enumerate(MEASURES):
            true = projection.rates[:, :, index]
            table, survey = (
                impact.summarise(with_totals(structure, x), structure, projector.times)
                for x in (true, surveyed(rng, study, values, measure, true))
            )
            labels = {"programme": name, "measure": measure, "unit": UNITS[measure]}
            # Gaussian noise can go below 0. Cutting it before the totals would bias them.
            survey = survey[["low", "high"]].clip(lower=0)
            rates.append(
                table.assign(**labels, survey_low=survey["low"], survey_high=survey["high"])
            )
        outcomes = impact.outcomes(structure, programme, projection, baseline)
        for quantity, x in outcomes.yearly.items():
            labels = {"programme": name, "quantity": quantity, "unit": impact.UNITS[quantity]}
            yearly.append(impact.summarise(x, structure, np.arange(x.shape[1])).assign(**labels))
        impacts.append(impact.impact_table(structure, outcomes.overall).assign(programme=name))
        overall[name] = outcomes.overall
        incidence[name] = projection.rates[:, -years - 1 :, 0].astype(np.float32)
        if not isinstance(programme.efficacy, float):
            inputs["efficacy"] = programme.efficacy.scipy.ppf(levels)

    def stack(tables: list[pd.DataFrame], columns: str) -> pd.DataFrame:
        return pd.concat(tables, ignore_index=True)[columns.split()]

    return Forecast(
        fit,
        loaded,
        years,
        stack(rates, "programme measure sex age time mean low high unit survey_low survey_high"),
        stack(impacts, "programme quantity sex age mean low high unit note"),
        stack(yearly, "programme quantity sex age time mean low high unit"),
        impact.differences_table(structure, overall),
        len(values),
        draws - len(values),
        inputs,
        overall,
        incidence,
    )


def check_forecast(
    fit: Fit, sources: Any, years: int, draws: int, seed: int, solver: Solver
) -> list[Programme]:
    """Refuse what cannot be done before any work starts, and return the programmes."""
    sources = [sources] if isinstance(sources, str | Path | Mapping) else list(sources)
    check_range("The number of programmes", len(sources), 1, _MOST_PROGRAMMES)
    check_range("The number of years", years, 1, MOST_YEARS)
    check_range("The number of draws", draws, 1, 10**6)
    check_seed(seed)
    solver.integrates(np.array([1.0]))
    structure = fit.study.structure
    gigabytes = 8e-9 * draws * (years + 11) * 2 * structure.ages * (11 * len(sources) + 18)
    if gigabytes > MOST_GIGABYTES:
        raise InputError(
            f"This forecast would take {gigabytes:.1f} GB, and the limit is {MOST_GIGABYTES} GB. "
            "Ask for fewer draws, years or programmes."
        )
    programmes = [load_programme(source) for source in sources]
    names = [programme.name for programme in programmes]
    for programme in programmes:
        if names.count(programme.name) > 1:
            raise InputError(f"Two programmes have the name '{programme.name}'. Give each its own.")
        programme.check_against(structure, years)
    return programmes


def _at_rest(projection: Projection) -> Projection:
    """Without vaccination, an equilibrium stays as it is."""
    rates = projection.rates[:, :1]
    return projection._replace(
        rates=np.broadcast_to(rates, projection.rates.shape),
        cases=np.broadcast_to(rates[:, :, 0], projection.cases.shape),
    )
