"""The report of costs and health: the frontier, the plane, acceptability, and the controls."""

from functools import partial

import numpy as np
import pandas as pd
from matplotlib.figure import Figure

from hpvjax.economics.appraisal import Appraisal, called, highest_threshold
from hpvjax.economics.frontier import ON_FRONTIER
from hpvjax.report import style
from hpvjax.report.page import Block, Controls, Page, Plot
from hpvjax.study import numbers
from hpvjax.study.economics import Amount
from hpvjax.study.scenarios import STOP

_MOST_DOTS = 300  # for each programme


def appraisal_page(appraisal: Appraisal) -> Page:
    return Page(
        title=f"Costs and health from {appraisal.study.name}",
        verdict=appraisal.verdict(),
        sound=not (appraisal.doubts or appraisal.missing),
        sections={"Is it worth it?": appraisal_section(appraisal)},
    )


def appraisal_section(appraisal: Appraisal) -> list[Block]:
    economics = appraisal.economics
    reference = called(appraisal.frontier["programme"][0])
    if appraisal.missing:
        known = _frontier_table(appraisal).iloc[:, :3]
        return [
            *appraisal.findings(),
            known,
            f"Both are discounted, and measured from {reference}.",
        ]
    blocks: list[Block] = [
        _frontier_table(appraisal),
        f"Costs and health are discounted, and measured from {reference}. The ICER is what each "
        f"further {economics.health_unit} costs, against the next cheaper programme on the "
        "frontier. A programme is dominated if another costs no more and gains no less, and "
        "extendedly dominated if a mix of two others does.",
        Plot(
            "plane",
            "Each small dot is one draw, and each large one a programme's mean. The line joins "
            "those on the frontier.",
            partial(_plane, appraisal),
            has_phone_form=True,
        ),
        Plot(
            "acceptability",
            "The share of draws in which each programme has the highest net benefit. Dots mark the "
            "one that is best on average, which need not be the one that wins most often.",
            partial(_acceptability, appraisal),
            has_phone_form=True,
        ),
        *_value_of_information(appraisal),
        Controls("prices", _for_script(appraisal)),
    ]
    return [*blocks, economics.notes] if economics.notes else blocks


def _frontier_table(appraisal: Appraisal) -> pd.DataFrame:
    def ratios(frontier: pd.DataFrame) -> list[str]:
        texts = frontier["icer"].map(numbers.amount).where(frontier["icer"].notna(), "cheapest")
        return texts.where(frontier["status"] == ON_FRONTIER, frontier["status"]).tolist()

    economics = appraisal.economics
    frontier = appraisal.frontier
    table = pd.DataFrame(
        {
            "programme": frontier["programme"],
            f"cost ({economics.currency})": frontier["cost"].map(numbers.amount),
            f"health gained ({economics.health_unit})": frontier["health_gained"].map(
                numbers.amount
            ),
            "ICER": ratios(frontier),
            "ICER with health undiscounted": ratios(appraisal.undiscounted),
        }
    )
    if economics.threshold is not None:
        heading = f"price of a dose at which it only equals {called(appraisal.usual_choice)}"
        table[heading] = frontier["threshold_price"].map(numbers.amount)
    return table if appraisal.missing else table.iloc[np.argsort(frontier["cost"], kind="stable")]


def _value_of_information(appraisal: Appraisal) -> list[str]:
    economics = appraisal.economics
    table = appraisal.acceptability
    if economics.threshold is None or appraisal._cost.shape[1] == 1:
        return []
    evpi = table.loc[table["threshold"] == economics.threshold, "evpi"].iloc[0]
    return [
        "At the threshold, knowing every uncertain number before choosing would be worth "
        f"{numbers.amount(evpi)} {economics.currency} (the expected value of perfect information)."
    ]


def _line_style(appraisal: Appraisal, name: str) -> dict:
    """A programme has the colour that it has in the forecast's figures."""
    reported = [scenario.name for scenario in appraisal.scenarios]
    if name in reported and name != STOP:
        return style.line_style(reported.index(name))
    return {"color": style.GREY, "linestyle": "-"}


def _plane(appraisal: Appraisal) -> Figure:
    economics = appraisal.economics
    frontier = appraisal.frontier
    figure, axes = style.one_panel(4.2)
    stride = max(1, appraisal._cost.shape[1] // _MOST_DOTS)
    for place, row in enumerate(frontier.itertuples()):
        colour = _line_style(appraisal, str(row.programme))["color"]
        dots = appraisal._health_gained[place, ::stride], appraisal._cost[place, ::stride]
        axes.plot(*dots, ".", color=colour, markersize=2.5, alpha=0.3)
        marker = {"marker": "oDs^v"[place % 5], "color": colour, "markeredgecolor": style.INK}
        axes.plot(
            row.health_gained, row.cost, ls="", label=f" {row.programme:.24}", zorder=3, **marker
        )
    hull = frontier[frontier["status"] == ON_FRONTIER].sort_values("cost")
    axes.plot(hull["health_gained"], hull["cost"], color=style.INK, linewidth=1)
    axes.axhline(0, color=style.GREY, linewidth=0.5)
    if economics.threshold is not None:
        axes.axline((0, 0), slope=economics.threshold, color=style.GREY, ls="--", label="Threshold")
    axes.set(
        xlabel=f"Health gained ({economics.health_unit:.30})",
        ylabel=f"Cost ({economics.currency:.30})",
    )
    for axis in (axes.xaxis, axes.yaxis):
        axis.set_major_formatter(style.short_number)
    axes.locator_params(nbins=6)
    return style.add_legend(figure)


def _acceptability(appraisal: Appraisal) -> Figure:
    table = appraisal.acceptability
    figure, axes = style.one_panel(3.4)
    for name, rows in table.groupby("programme", sort=False):
        line = _line_style(appraisal, str(name))
        axes.plot(rows["threshold"], 100 * rows["probability"], label=f" {name:.24}", **line)
        best = rows[rows["best"]]
        axes.plot(best["threshold"], 100 * best["probability"], ".", color=line["color"])
    if appraisal.economics.threshold is not None:
        axes.axvline(appraisal.economics.threshold, color=style.GREY, ls="--", label="Threshold")
    axes.set(
        xlabel=f"Threshold ({appraisal.per_health:.40})",
        ylabel="Chance of being best (%)",
        ylim=(-2, 102),
    )
    axes.xaxis.set_major_formatter(style.short_number)
    return style.add_legend(figure)


def _for_script(appraisal: Appraisal) -> dict[str, object]:
    """Return what prices.js needs. Doses are measured from the first choice, as costs are."""
    priced = appraisal._priced
    first = next(iter(priced.values()))
    zeros = np.zeros_like(first.cost)
    prices = {x: draws for x, draws in appraisal._prices.items() if _users_of(appraisal, x)}
    choices = []
    for place, (name, totals) in enumerate(priced.items()):
        doses = [totals.doses.get(x, zeros) - first.doses.get(x, zeros) for x in prices]
        own = [totals.own_doses.get(x, zeros) for x in prices]
        choices.append(
            {
                "name": name,
                "called": called(name),
                "cost": _rounded(appraisal._cost[place]),
                "health": _rounded(appraisal._health_gained[place]),
                "doses": list(map(_rounded, doses)),
                "own_doses": [float(x.mean()) for x in own],
                "own_spent": float(
                    sum((x * y).mean() for x, y in zip(own, prices.values(), strict=True))
                ),
            }
        )
    highest = highest_threshold(appraisal.economics, appraisal.frontier)
    threshold = appraisal.economics.threshold
    controls = []
    for price, draws in prices.items():
        whose = f" in {', '.join(_users_of(appraisal, price))}" if len(prices) > 1 else ""
        stated = float(f"{draws.mean():.6g}")
        label = f"Price of a dose{whose}, in {appraisal.economics.currency}:"
        controls.append({"label": label, "stated": stated, "highest": 10 * stated or 100})
    return {
        "choices": choices,
        "usual": list(priced).index(appraisal.usual_choice),
        "prices": controls,
        "threshold": 0 if threshold is None else threshold,
        "highest_threshold": highest,
        "currency": appraisal.economics.currency,
        "per_health": appraisal.per_health,
    }


def _users_of(appraisal: Appraisal, price: Amount) -> list[str]:
    """The programmes that give doses at this price."""
    return [name for name, x in appraisal._priced.items() if np.any(x.doses.get(price, 0))]


def _rounded(draws: np.ndarray) -> list[float]:
    return [float(f"{x:.9g}") for x in draws]
