"""Check forecasts against what happened: fit the earlier rows, and forecast the later ones."""

from dataclasses import dataclass, replace
from pathlib import Path

import numpy as np
import pandas as pd

from hpvjax.errors import InputError, warn
from hpvjax.forecast.predictions import model_columns, predict, series_table, with_years_before
from hpvjax.inference.agreement import row_labels
from hpvjax.inference.calibration import calibrate_into, optional_folder, read_options
from hpvjax.inference.fit import BAND, Fit
from hpvjax.inference.method import Options
from hpvjax.likelihoods.rows import periods_of
from hpvjax.model.history import VACCINATED
from hpvjax.model.types import ALL_TYPES
from hpvjax.solvers.solver import Solver
from hpvjax.storage.folders import Folder
from hpvjax.storage.run_folder import RUN_FILES
from hpvjax.study.files.checks import check_has_data
from hpvjax.study.study import Study
from hpvjax.tables import clean_table
from hpvjax.tables.words import FALL, OF_ALL_TYPES, RATIO

HINDCAST_FILE = "hindcast.csv"
FIT_FOLDER = "fit"
_DRAWS = 1000
_SURVEYS_PER_DRAW = 8
_MOST_NAMED = 5


@dataclass(frozen=True, eq=False, repr=False)
class Hindcast:
    """`hindcast` makes this. `table` has the later rows, and `fit` is that of the earlier ones."""

    study: Study
    until: int
    fit: Fit
    table: pd.DataFrame
    series: pd.DataFrame

    def errors(self) -> pd.DataFrame:
        """Return the forecast minus the observation, in each measure's unit or in points."""
        error = self.table["model"] - self.table["value"]
        table = self.table.assign(error=error, absolute_error=error.abs())
        keys = [key for key in ("measure", "type", "unit") if key in table]
        groups = table.groupby(keys, sort=False)
        return groups.agg(
            rows=("covered", "size"),
            covered=("covered", "sum"),
            mean_error=("error", "mean"),
            mean_absolute_error=("absolute_error", "mean"),
        ).reset_index()

    def verdict(self) -> list[str]:
        """Return the results in plain words, a line each."""
        covered = self.table["covered"]
        lines = [
            *self.fit.doubts(),
            f"Fitted to {len(self.fit.study.data)} rows up to {self.until}, the forecast covers "
            f"{covered.sum()} of the {len(covered)} later rows. Were the model right, it would "
            "cover about 95%.",
        ]
        for row in self.errors().itertuples():
            unit = "percentage points" if str(row.unit).startswith("%") else row.unit
            what = self._in_words(str(row.measure), getattr(row, "type", ALL_TYPES), str(row.unit))
            lines.append(
                f"For {what}, the forecast minus the observation is {row.mean_error:+.3g} {unit} "
                f"on average, and {row.mean_absolute_error:.3g} without the sign."
            )
        labels = np.array(row_labels(self.study))[held_back(self.study, self.until)]
        missed = labels[~covered]
        if len(missed):
            lines.append(f"Not covered: {'; '.join(missed)}.")
        return lines

    def _in_words(self, measure: str, types: str, unit: str) -> str:
        """Return what some rows are of, such as "the fall in warts due to HPV-6"."""
        what = self.study.measure_named(measure).phrase
        if types != ALL_TYPES:
            what += f" due to {self.study.title_of(types)}"
        if unit == RATIO:
            return f"the ratio of {what} between the stratum's levels"
        if unit == FALL:
            return f"the fall in {what}"
        return f"the share of {what}" if unit == OF_ALL_TYPES else what

    def __repr__(self) -> str:
        return "\n".join([f"Hindcast of {self.study.name!r}", *self.verdict()])


def hindcast(
    study: Study,
    until: int,
    *,
    seed: int | None = None,
    sampler: str | None = None,
    chains: int | None = None,
    iterations: int | None = None,
    solver: str | None = None,
    rtol: float | None = None,
    min_ess: float | None = None,
    out: str | Path | None = None,
    resume: bool = False,
    overwrite: bool = False,
    progress: bool = True,
) -> Hindcast:
    """Fit the earlier rows, and forecast the later ones.

    Rows of `vaccinated` describe the programme, so all are kept.

    Args:
        study: One with a programme, and dated rows.
        until: Rows that end by this year are fitted.
        seed: As for `calibrate`.
        sampler: As for `calibrate`.
        chains: As for `calibrate`.
        iterations: As for `calibrate`.
        solver: As for `calibrate`.
        rtol: As for `calibrate`.
        min_ess: As for `calibrate`.
        out: A folder for `hindcast.csv`, with the fit in `fit` inside it.
        resume: As for `calibrate`.
        overwrite: As for `calibrate`.
        progress: As for `calibrate`.

    Returns:
        A `Hindcast`.

    Raises:
        InputError: If the study has no programme, or no rows on one side of `until`.
        StorageError: If a file cannot be written.

    Examples:
        >>> check = hpvjax.hindcast(hpvjax.load_study("australia"), 2006, iterations=100)
        >>> errors = check.errors()
    """
    options = read_options(locals())
    with optional_folder(
        out or None, "hindcast", [HINDCAST_FILE], overwrite, resume, study
    ) as folder:
        return hindcast_into(folder, study, until, options, progress)


def hindcast_into(
    folder: Folder | None, study: Study, until: int, options: Options, progress: bool = True
) -> Hindcast:
    """Do what `hindcast` does, in a folder that the caller has opened."""
    is_held = held_back(study, until)
    _warn_of_overlaps(study, until)
    earlier = replace(study, data=study.data[~is_held].reset_index(drop=True))
    record = {"until": int(until)}
    resume = bool(folder and folder.resumed)
    if folder and not resume:
        folder.begin(record)
    fit_path = folder.inner(FIT_FOLDER) if folder else None
    with optional_folder(fit_path, "calibrate", RUN_FILES, False, resume, study) as fit_folder:
        fit = calibrate_into(fit_folder, earlier, options, progress)

    values = fit.values(_DRAWS)
    terms, rates = predict(study, Solver(fit.run["solver"], fit.run["rtol"]), values)
    rng = np.random.default_rng([fit.run["seed"], 4])
    forecasts = model_columns(study, terms).assign(**survey_columns(study, rng, terms, values))
    table = clean_table(study.data[is_held]).join(forecasts).reset_index(drop=True)
    if folder:
        folder.add({HINDCAST_FILE: table}, record)
    series = series_table(study, with_years_before(study, rates))
    return Hindcast(study, until, fit, table, series)


def survey_columns(
    study: Study, rng: np.random.Generator, terms: np.ndarray, values: np.ndarray
) -> dict[str, np.ndarray]:
    """Return each row's 95% posterior predictive interval, and whether it covers the observation.

    The interval is that of simulated surveys, so it holds their noise as well as the model's doubt.
    """
    solved = np.flatnonzero(np.isfinite(terms).all(axis=1))
    draws = solved.repeat(_SURVEYS_PER_DRAW)
    likelihood = study.build_likelihood()
    surveys = likelihood.simulate(rng, terms[draws], study.noise_parameters(values[draws]))
    low, high = np.quantile(surveys, BAND, axis=0)
    covered = (low <= likelihood.observed) & (likelihood.observed <= high)
    return {"survey_low": low, "survey_high": high, "covered": covered}


def held_back(study: Study, until: int) -> np.ndarray:
    """Return which rows are forecast and not fitted, and check that there are some of each."""
    check_has_data(study)
    if study.programme is None:
        raise InputError(
            f"The study '{study.name}' has no programme, so nothing changes with the years. A "
            "hindcast needs one, and dated rows: start from the study australia or us."
        )
    ends = _years_of_disease(study)["end"]
    if not (ends[ends > until] >= study.programme.first_year).any():
        hint = f" The last row ends in {ends.max():g}." if ends.max() > 0 else ""
        raise InputError(
            f"--until is {until}, and no row ends after both that and the start of vaccination, so "
            f"there is nothing to forecast.{hint}"
        )
    if (ends > until).all():
        raise InputError(
            f"--until is {until}, which leaves no row to fit. The first ends in {ends.min():g}."
        )
    return np.isin(np.arange(len(study.data)), ends.index[ends > until])


def _years_of_disease(study: Study) -> pd.DataFrame:
    """Return when each row starts and ends, with its baseline, unless it is of coverage."""
    periods, baselines = (periods_of(study.data[x]) for x in ("year", "baseline"))
    years = pd.DataFrame({"start": periods[:, 0], "end": np.fmax(periods[:, 1], baselines[:, 1])})
    return years[(study.data["measure"] != VACCINATED.name).to_numpy()]


def _warn_of_overlaps(study: Study, until: int) -> None:
    years = _years_of_disease(study)
    last_kept = years["end"][years["end"] <= until].max()
    is_overlapping = (years["end"] > until) & (years["start"] <= last_kept)
    overlapping = np.array(row_labels(study))[years.index[is_overlapping]]
    if len(overlapping):
        warn(
            f"The kept rows run to {last_kept:g}, and the periods of {len(overlapping)} held rows "
            f"begin by then ({'; '.join(overlapping[:_MOST_NAMED])}). Those are partly fitted, so "
            "they flatter the forecast."
        )
