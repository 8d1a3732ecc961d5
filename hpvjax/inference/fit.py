"""A fit: a study, its posterior draws, and the record of the run that made them."""

import copy
from dataclasses import dataclass
from html import escape
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr
from jaxtyping import Float

from hpvjax.inference import agreement, arviz_versions
from hpvjax.inference.diagnostics import Goal
from hpvjax.storage import run_folder
from hpvjax.storage.folders import Folder, open_folder, to_netcdf
from hpvjax.storage.stale import POSTERIOR
from hpvjax.study.files.learning_files import HANDED_ON_FILE, lessons_as_text
from hpvjax.study.study import Study
from hpvjax.tables import clean_table

BAND = (0.025, 0.975)
# Keys of a run's record that mean that the chains did not converge, whatever R-hat says.
FLAWS = {
    "separate_modes": "they found separate modes, and did not move between them enough to weigh "
    "them. Give more chains, or priors that rule out all modes but one, and fit each apart",
    "still_adapting": "the sampler was still adapting when they ended. Give more iterations",
    "still_tempering": "the particles had not reached the posterior after the most stages. Give "
    "narrower priors, or use the default sampler",
    "failed_check": "the model's solves failed their check against Kvaerno's method. Fit again "
    "with --solver kvaerno",
    "stale_draws": "some of their draws are of an earlier release, which computed another "
    "posterior for this study. Fit it again with --overwrite",
}
SUMMARY_COLUMNS = ["mean", "sd", "low", "high", "map", "ess_bulk", "ess_tail", "r_hat"]


class _CopiedField:
    """A field that is copied when it is set or read, so that no caller can change a fit."""

    def __set_name__(self, owner: type, name: str) -> None:
        self._name = f"_{name}"

    def __set__(self, fit: object, value: object) -> None:
        vars(fit)[self._name] = copy.deepcopy(value)

    def __get__(self, fit: object, owner: type) -> Any:
        return copy.deepcopy(getattr(fit, self._name))


@dataclass(frozen=True, eq=False, repr=False)
class Fit:
    """A study's posterior, made by `calibrate` or `load_fit`. All that it hands out is a copy.

    Attributes:
        study: The study, as it was fitted.
        run: What `run.json` holds: the options, the versions and the time taken.
    """

    study: Study = _CopiedField()  # type: ignore[assignment]
    groups: xr.DataTree = _CopiedField()  # type: ignore[assignment]
    run: dict[str, Any] = _CopiedField()  # type: ignore[assignment]

    @property
    def _tree(self) -> xr.DataTree:
        """This is `groups`, without the cost of a copy."""
        return vars(self)["_groups"]

    def group(self, name: str) -> xr.Dataset:
        """Return one group of `posterior.nc`, by its name."""
        return self._tree[name].to_dataset().copy(deep=True)

    @property
    def converged(self) -> bool:
        """Whether every parameter met the goal, and the run passed all its checks."""
        run = self.run
        return Goal(**run["goal"]).is_met(self.summary()) and not has_flaws(run)

    def summary(self) -> pd.DataFrame:
        """Return each parameter's mean, sd, central 95% interval, mode and diagnostics."""
        return self.group("summary").to_dataframe()[SUMMARY_COLUMNS]

    @property
    def p_value(self) -> float:
        """How often simulated data fit as badly as the real (a posterior predictive p-value)."""
        return agreement.p_value(self._tree)

    @property
    def log_evidence(self) -> float | None:
        """The log of the data's probability under the priors. Only the sampler smc gives it."""
        return self.run.get("log_evidence")

    @property
    def log_evidence_se(self) -> float | None:
        """The standard error of the log evidence, from the spread of independent runs."""
        return self.run.get("log_evidence_se")

    @property
    def misses_data(self) -> bool:
        """Whether `p_value` is below 0.01."""
        return self.p_value < agreement.MISSES_BELOW

    def table(self) -> pd.DataFrame:
        """Return the data, the model's value for each row, and whether the two agree (`inside`).

        They agree if the model is inside the row's interval, which for a row with counts alone is
        their exact 95% interval. A row with neither must itself be inside the model's 95% band.
        """
        fitted = self.group("fitted")
        lower, upper = self.study.build_likelihood().bounds()
        model = {name: fitted[name].to_numpy() for name in ("model", "model_low", "model_high")}
        data = clean_table(self.study.data.assign(lower=lower, upper=upper))
        observed = data["value"].to_numpy()
        in_interval = (lower <= model["model"]) & (model["model"] <= upper)
        in_band = (model["model_low"] <= observed) & (observed <= model["model_high"])
        inside = np.where(np.isnan(lower), in_band, in_interval)
        return data.assign(**model, inside=inside)

    def to_arviz(self) -> Any:
        """Return `InferenceData` with ArviZ 0.23, or a `DataTree` with ArviZ 1."""
        return arviz_versions.to_arviz(self.groups)

    def save(self, folder: str | Path, *, overwrite: bool = False) -> None:
        """Write a run folder, which `load_fit` opens.

        Args:
            folder: Where to write.
            overwrite: Whether results that are already there may be replaced.
        """
        path, files, said = Path(folder), run_folder.RUN_FILES, self.study.warnings
        with open_folder(path, "calibrate", files, overwrite=overwrite, warnings=said) as opened:
            write_fit(self, opened)

    def values(self, count: int | None = None) -> Float[np.ndarray, "draw column"]:
        """Return all draws as rows, or `count` of them spread evenly over chains and iterations."""
        flat = self.study.flatten(self.group("posterior"))
        return flat if count is None else flat[evenly(len(flat), count)]

    def verdict(self) -> list[str]:
        """Return sentences that say whether the chains converged, and whether the model fits."""
        study, run = self.study, self.run
        lines = [
            self._on_convergence() + ("" if self.converged else " Do not rely on these results."),
            agreement.rows_in_words(study, self.table()["inside"].to_numpy()),
            agreement.in_words(study, self._tree),
            *agreement.conflict_in_words(study, self._tree),
        ]
        if "divergences" in run:
            lines.append(_on_divergences(run["divergences"], run.get("mean_tree_depth")))
        if self.log_evidence is not None:
            lines.append(
                f"The log evidence is {self.log_evidence:.2f}, with a standard error of "
                f"{self.log_evidence_se:.2f} from {run['chains']} independent runs."
            )
        return lines

    def doubts(self) -> list[str]:
        """Return the warnings that every result made from this fit must carry."""
        study, lines = self.study, []
        if not self.converged:
            lines.append("The fit behind these results did not converge. Do not rely on them.")
        if self.misses_data:
            misfit = agreement.in_words(study, self._tree)
            lines.append(f"The fit behind these results is poor. {misfit}")
        return lines + agreement.conflict_in_words(study, self._tree)

    def _on_convergence(self) -> str:
        summary, run = self.summary(), self.run
        goal, ess = Goal(**run["goal"]), summary["ess_bulk"].min()
        for flaw, reason in FLAWS.items():
            if run.get(flaw):
                return f"The chains did not converge: {reason}."
        if goal.r_hat is None:
            return (
                f"The {run['iterations']:,} points of the Latin hypercube are worth {ess:,.0f} "
                f"draws, and at least {goal.ess:,.0f} are wanted."
            )
        opening = "The chains converged" if self.converged else "The chains did not converge"
        if summary["r_hat"].isna().any():
            return f"{opening}: at least one never moved, or the run was too short to tell."
        r_hat = "nested R-hat" if run.get("r_hat") == "nested" else "R-hat"
        return (
            f"{opening}: the largest {r_hat} is {summary['r_hat'].max():.4f} (at most "
            f"{goal.r_hat:g} is wanted) and the least effective sample size is {ess:,.0f} "
            f"(at least {goal.ess:,.0f})."
        )

    def __repr__(self) -> str:
        return "\n".join([f"Fit of {self.study.name!r}", *self.verdict()])

    def _repr_html_(self) -> str:
        return as_paragraphs(repr(self)) + self.summary().to_html(float_format="{:.4g}".format)


def _on_divergences(count: int, tree_depth: float | None) -> str:
    found = f"{count:,} divergences after warm-up"
    text = f"There were {found}."
    if tree_depth is not None:
        text = f"NUTS had {found}, and a mean tree depth of {tree_depth:.1f}."
    advice = " Divergences can bias a posterior: compare with the default sampler."
    return text + advice if count else text


def load_fit(folder: str | Path) -> Fit:
    """Open a run folder of this release or an earlier one.

    Args:
        folder: As written by `calibrate` or `Fit.save`.

    Returns:
        A `Fit`.

    Raises:
        InputError: If the run is unfinished, damaged, or from a later release.

    Examples:
        >>> fit = hpvjax.calibrate(hpvjax.load_study("hpv6-11"), progress=False)
        >>> fit.save("runs/kept")
        >>> again = hpvjax.load_fit("runs/kept")
    """
    return Fit(*run_folder.read_run(Path(folder)))


def write_fit(fit: Fit, folder: Folder) -> None:
    """Add a finished run to the folder's results."""
    results = {
        "summary.csv": fit.summary().reset_index(),
        "fit.csv": fit.table(),
        POSTERIOR: to_netcdf(fit._tree),
    }
    if fit.converged:
        results[HANDED_ON_FILE] = lessons_as_text(fit.study.lessons(fit.values()))
    folder.add({**run_folder.study_files(fit.study), **results}, fit.run)


def has_flaws(record: dict[str, Any]) -> bool:
    """Return whether a run's record holds any of the `FLAWS`."""
    return any(flaw in record for flaw in FLAWS)


def as_paragraphs(text: str) -> str:
    return "".join(f"<p>{escape(line)}</p>" for line in text.splitlines())


def evenly(total: int, count: int) -> np.ndarray:
    """Return `count` indices that are spread evenly over `range(total)`."""
    return np.arange(count) * total // count
