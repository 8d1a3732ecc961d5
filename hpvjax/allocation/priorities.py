"""The people vaccinated for each case averted, by a further round in each sex, age and year."""

import numpy as np
import pandas as pd

from hpvjax.allocation.cases import Cases, DrawsAtStart
from hpvjax.allocation.further_rounds import FurtherRounds
from hpvjax.allocation.spending import Spending
from hpvjax.forecast.basis import check_enough_solved
from hpvjax.inference.bands import band_of
from hpvjax.runtime.progress import Report

_NO_PEOPLE = 1e-6  # of the people whom a round reaches: fewer than this, net, is rounding


def priorities_table(
    rounds: FurtherRounds, cases: Cases, spending: Spending, draws: DrawsAtStart, report: Report
) -> tuple[pd.DataFrame, np.ndarray]:
    """Return the table, and which draws could be solved. Each is a ratio of two derivatives."""

    def on_round(done: int) -> None:
        report(f"priorities: {done:,} draws", done / len(draws.values))

    nobody = np.zeros(rounds.shape)
    at_zero = np.zeros((len(draws.values), *rounds.shape))
    slopes = cases.gradients(draws, at_zero, of_objective=False, on_round=on_round)
    is_solved = np.isfinite(slopes).all(axis=(1, 2))
    check_enough_solved(is_solved.sum(), len(is_solved))
    one_each = np.ones(len(rounds.scenario.vaccines))
    _, people = spending.slopes(nobody, one_each, nobody)
    people = np.broadcast_to(people, slopes.shape)[is_solved]
    averted = -slopes[is_solved]

    adds_people = people.mean(axis=0) > _NO_PEOPLE * people.max()
    averts = averted.mean(axis=0) > 0
    with np.errstate(all="ignore"):
        ratio = people.mean(axis=0) / averted.mean(axis=0)
        _, low, high = band_of(np.moveaxis(np.where(averted > 0, people / averted, np.inf), 0, -1))
    note = np.select(
        [~adds_people & ~averts, ~adds_people, ~averts, np.isnan(high)],
        [
            "it vaccinates no more people in the end, and averts no cases",
            "it vaccinates no more people in the end, only sooner",
            "it averts no cases",
            "in some draws it averts no cases",
        ],
        "",
    )
    figures = {"vaccinated_per_case_averted": ratio, "low": low, "high": high}
    labels = [(cell.sex, cell.age, year) for cell in rounds.cells for year in rounds.years]
    table = pd.DataFrame(labels, columns=["sex", "age", "year"])
    for name, values in figures.items():
        table[name] = np.where(adds_people & averts, values, np.nan).T.ravel()
    return table.assign(note=note.T.ravel()), is_solved
