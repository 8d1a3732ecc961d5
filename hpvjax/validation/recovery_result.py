"""What a recovery study found, and the same in words."""

from dataclasses import dataclass

import numpy as np
import pandas as pd

from hpvjax.inference.fit import BAND, Fit
from hpvjax.model.structure import SEXES
from hpvjax.study.study import Study
from hpvjax.validation.recovery_scores import FALSE_ALARMS


@dataclass(frozen=True, eq=False, repr=False)
class Recovery:
    """Made by `recover`. `table` has a row for each data set and parameter.

    With one data set, `fit` is its fit and, for a time course, `trajectories` holds the people in
    each [time, compartment, sex] for the truth and then for posterior draws.
    """

    study: Study
    table: pd.DataFrame
    coverage: pd.DataFrame
    fit: Fit | None = None
    trajectories: np.ndarray | None = None

    @property
    def converged(self) -> bool:
        """Whether every fit did."""
        return bool(self.table["converged"].all())

    def verdict(self) -> list[str]:
        """The results in plain words, a line each."""
        if self.fit:
            return [self.fit.verdict()[0], *self._misses(), *self._strays()]
        coverage, first = self.coverage, self.coverage.iloc[0]
        lines = [
            f"{first['not_converged']} of {first['datasets']} fits did not converge; all count.",
            f"The 95% intervals cover the truth in {coverage['coverage'].min():.1%} to "
            f"{coverage['coverage'].max():.1%} of the data sets, depending on the parameter.",
        ]
        if coverage["rank_p"].isna().all():
            return [*lines, "The rank test needs 20 or more truths from the prior."]
        level = FALSE_ALARMS / len(coverage)
        failing = coverage.loc[coverage["rank_p"] < level, "parameter"]
        outcome = f"fail for {', '.join(failing)}" if len(failing) else "pass"
        least = coverage["rank_p"].min()
        return [
            *lines,
            f"The ranks {outcome}: the least p is {least:.2g}, against a level of {level:.1g}.",
        ]

    def _misses(self) -> list[str]:
        table = self.table
        lines = [f"{table['covered'].sum()} of {len(table)} truths lie inside their 95% intervals."]
        for row, (_, prior) in zip(table.itertuples(), self.study.columns, strict=True):
            if row.covered:
                continue
            tail = 0.5 - abs(prior.level(row.truth) - 0.5)
            why = "The prior allows it, and chance alone leaves about one truth in twenty outside."
            if tail < 0.025:
                distance = abs(row.truth - prior.centre) / prior.scipy.std()
                why = (
                    f"It lies {distance:.1f} prior sds out, and the data do not outweigh the prior."
                )
            lines.append(
                f"{row.parameter} = {row.truth:.3g} is outside "
                f"{row.low:.3g} to {row.high:.3g}. {why}"
            )
        return lines

    def _strays(self) -> list[str]:
        if self.trajectories is None:
            return []
        truth, (low, high) = (
            self.trajectories[0, 1:],
            np.nanquantile(self.trajectories[1:, 1:], BAND, axis=0),
        )
        inside = ((low <= truth) & (truth <= high)).mean(axis=0)
        strays = [
            f"{self.study.history.reported[c]} in {SEXES[sex]}s ({x:.0%})"
            for (c, sex), x in np.ndenumerate(inside)
            if x < 1
        ]
        text = f"{np.sum(inside == 1)} of {inside.size} true trajectories stay inside their bands."
        return [
            f"{text} The rest, and their years inside: {', '.join(strays)}." if strays else text
        ]

    def __repr__(self) -> str:
        return "\n".join(self.verdict())
