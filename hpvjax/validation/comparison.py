"""Compare fits of the same data by leave-one-out cross-validation.

It is approximated by Pareto-smoothed importance sampling (PSIS-LOO), as in Vehtari, Gelman and
Gabry (2017, "Practical Bayesian model evaluation using leave-one-out cross-validation and WAIC").
A fit's score is its expected log pointwise predictive density (elpd).
"""

from collections.abc import Mapping, Sequence

import numpy as np
import pandas as pd

from hpvjax.errors import InputError, warn
from hpvjax.inference.arviz_versions import loo
from hpvjax.inference.fit import Fit
from hpvjax.model.types import by_number
from hpvjax.study.files.writing import deciding_rows
from hpvjax.study.study import Study

_LARGEST_GOOD_K = 0.7


def compare(fits: Mapping[str, Fit] | Sequence[Fit]) -> pd.DataFrame:
    """Rank fits of the same data by PSIS-LOO, leaving out one whole row at a time.

    Args:
        fits: Two or more, as a list or by name.

    Returns:
        A table with the best fit first. `elpd_diff` is each one's distance below the best, and
        `diff_se` its standard error. `reliable_diff` is that distance in the rows whose estimates
        are reliable in every fit. If any fit has an evidence, it is in `log_evidence`.

    Raises:
        InputError: If their data or their likelihoods differ.

    Examples:
        >>> studies = map(hpvjax.load_study, ["hpv6-11", "hpv6-11-waning"])
        >>> table = hpvjax.compare([hpvjax.calibrate(x, progress=False) for x in studies])
    """
    named = [*fits.items()] if isinstance(fits, Mapping) else [(x.study.name, x) for x in fits]
    if len(named) < 2:
        raise InputError(f"A comparison needs at least two runs, and was given {len(named)}.")
    first_name, first = named[0]
    for name, fit in named[1:]:
        _check_comparable(first.study, fit.study, f"{first_name} and {name}")

    rows = []
    pointwise = []
    is_reliable = np.ones(len(first.study.data), bool)  # in every fit
    for name, fit in named:
        elpd, pareto_k, effective_parameters = loo(fit.groups)
        # The fits may hold the same rows in different orders.
        order = np.argsort(_rows_as_text(fit.study))
        pointwise.append(elpd[order])
        is_reliable &= pareto_k[order] <= _LARGEST_GOOD_K
        doubtful = int(np.sum(~(pareto_k <= _LARGEST_GOOD_K)))  # NaN counts too
        if doubtful:
            warn(
                f"{name}: PSIS-LOO is unreliable for {doubtful} of {len(elpd)} rows (Pareto k "
                f"above {_LARGEST_GOOD_K}), because each has a large influence on the fit."
            )
        if not fit.converged:
            warn(f"{name}: the chains did not converge, so its figures are unreliable.")
        inside = fit.table()["inside"]
        rows.append(
            {
                "run": name,
                "elpd_loo": elpd.sum(),
                "se": _standard_error(elpd),
                "p_loo": effective_parameters,
                "parameters": len(fit.study.labels),
                "inside": int(inside.sum()),
                "rows": len(inside),
                "largest_k": pareto_k.max(),
                "unreliable_rows": doubtful,
                "converged": fit.converged,
            }
        )
    table = pd.DataFrame(rows)
    gaps = np.array(pointwise) - pointwise[int(table["elpd_loo"].argmax())]
    table.insert(3, "elpd_diff", gaps.sum(axis=1))
    table.insert(4, "diff_se", [_standard_error(gap) for gap in gaps])
    table["reliable_diff"] = gaps[:, is_reliable].sum(axis=1) if is_reliable.any() else np.nan
    if any(fit.log_evidence is not None for _, fit in named):
        table["log_evidence"] = np.array([fit.log_evidence for _, fit in named], float)
        table["log_evidence_se"] = np.array([fit.log_evidence_se for _, fit in named], float)
    return table.sort_values("elpd_loo", ascending=False, ignore_index=True)


def _standard_error(pointwise: np.ndarray) -> float:
    """Return the standard error of the sum of these values."""
    return float(np.sqrt(len(pointwise) * pointwise.var()))


def _check_comparable(a: Study, b: Study, names: str) -> None:
    refusal = f"{names} cannot be compared"
    if a.likelihood != b.likelihood:
        raise InputError(
            f"{refusal}: their likelihoods differ ('{a.likelihood}', '{b.likelihood}')."
        )
    differing = set(_rows_as_text(a)) ^ set(_rows_as_text(b))
    if differing:
        raise InputError(f"{refusal}: their data differ. Only one has the row {min(differing)}.")
    if a.build_likelihood().counts_age_groups and a.structure.age_edges != b.structure.age_edges:
        raise InputError(
            f"{refusal}: the likelihood '{a.likelihood}' counts a row once for each model age "
            "group, and their age groups differ. Fit both with the likelihood 'intervals'."
        )


def _rows_as_text(study: Study) -> list[str]:
    """Return each row. Its types go by number, since studies may name or group them differently."""
    rows = deciding_rows(study).drop(columns="type", errors="ignore")
    _header, *lines = rows.to_csv(index=False).splitlines()
    members = {view.types.name: view.types.members for view in study.views}
    named = [f" (HPV-{by_number(x)})" if x else "" for x in map(members.get, study.types_of_rows)]
    return [line + types for line, types in zip(lines, named, strict=True)]
