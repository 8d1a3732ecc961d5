"""The report of a comparison of fits."""

import pandas as pd

from hpvjax.report.fit_figures import listed
from hpvjax.report.page import Page, Plot


def comparison_page(table: pd.DataFrame) -> Page:
    """Return the report of a table of fits, in which the best comes first."""
    best = table.iloc[0]
    rest = table.iloc[1:]
    close = rest.loc[-rest["elpd_diff"] <= 2 * rest["diff_se"], "run"]
    verdict = [f"{best['run']} predicts left-out rows best."]
    if len(close):
        verdict.append(f"Within two standard errors of it: {', '.join(close)}.")
    if not (table["converged"].all() and (rest["reliable_diff"] <= 0).all()):
        verdict = ["No run can be called the best, as their order rests on unreliable estimates."]
    doubtful = table.loc[(table["unreliable_rows"] > 0) | ~table["converged"], "run"]
    if len(doubtful):
        verdict.append(f"The estimate is unreliable for {', '.join(doubtful)}: see the table.")
    caption = "Each run's distance below the best, with two standard errors to either side."
    notes = (
        "elpd_loo is the log probability of each row when it is left out, summed; more is better. "
        "p_loo is the effective number of parameters. 'inside' counts the rows whose reported "
        "interval holds the model, and those without one that lie in the model's 95% band. The "
        "estimate is unreliable for a row whose Pareto k exceeds 0.7, and reliable_diff leaves out "
        "every such row."
    )
    if "log_evidence" in table:
        notes += (
            " log_evidence is the log probability of all the data under the priors, so unlike "
            "elpd_loo it falls as priors are widened. Only runs of smc have it."
        )
    value, error = table["elpd_diff"], 2 * table["diff_se"]
    rows = table.assign(label=table["run"], value=value, lower=value - error, upper=value + error)
    chart = listed(rows.assign(panel="Difference in elpd (nats)", marked=False))
    split = list(table).index("inside")  # side by side, the columns are wider than a page
    halves = table.iloc[:, :split], table[["run", *table.columns[split:]]]
    section = Plot("comparison", caption, chart), *halves, notes
    return Page("Comparison of fits", verdict, doubtful.empty, {"Cross-validation": section})
