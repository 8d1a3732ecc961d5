"""The report of costs and health: the frontier, the plane, acceptability, and the controls."""

from collections import defaultdict
from itertools import chain

import numpy as np
import pandas as pd

from hpvjax.economics.appraisal import Appraisal, called, highest_threshold
from hpvjax.economics.frontier import ON_FRONTIER
from hpvjax.forecast.overview import pairs_in_words, ratios_in_words
from hpvjax.forecast.phrases import capitalised, count_title
from hpvjax.report import style
from hpvjax.report.chart import Chart, Panel
from hpvjax.report.page import Controls, Page, Plot, Section
from hpvjax.study.economics import Amount
from hpvjax.study.numbers import amount
from hpvjax.study.wording import unknown_in_words

_MOST_DOTS = 200  # for each programme
_MOST_UNKNOWNS = 8
_MOST_COLUMNS = 6  # of pairs, side by side
_THRESHOLD = {"dashes": style.DOTTED, "label": "Threshold"}


def appraisal_page(appraisal: Appraisal) -> Page:
    title = f"Costs and health from {appraisal.study.name}"
    sections = worth(appraisal) | {"Costs": costs(appraisal)}
    return Page(title, appraisal.verdict(), not (appraisal.doubts or appraisal.missing), sections)


def worth(appraisal: Appraisal, *opening: str) -> dict[str, Section]:
    """Return the sections on the frontier, every pair's ICER, and what each unknown is worth."""
    return {
        "Is it worth it?": chain(opening, _frontier(appraisal)),
        "Every pair's ICER": _pairs(appraisal),
        "What is worth research": _research(appraisal),
    }


def _frontier(appraisal: Appraisal) -> Section:
    economics, frontier = appraisal.economics, appraisal.frontier
    reference = called(frontier["programme"][0])
    table = frontier[["programme"]].copy()
    table[f"cost ({economics.currency})"] = frontier["cost"].map(amount)
    table[f"health gained ({economics.health_unit})"] = frontier["health_gained"].map(amount)
    if appraisal.missing:
        yield table
        yield f"Both are discounted, and measured from {reference}."
        return
    table["ICER"] = ratios_in_words(frontier)
    table["ICER with health undiscounted"] = ratios_in_words(appraisal.undiscounted)
    if economics.threshold is not None:
        heading = f"price of a dose at which it only equals {called(appraisal.against)}"
        table[heading] = frontier["threshold_price"].map(amount)
    yield table.iloc[np.argsort(frontier["cost"], kind="stable")]
    yield (
        f"Costs and health are discounted, and measured from {reference}. The ICER is what each "
        f"further {economics.health_unit} costs, against the next cheaper programme on the "
        "frontier. A programme is dominated if another costs no more and gains no less, and "
        "extendedly dominated if a mix of two others does. A price of a dose has in it all that "
        "the programme gains, by screening too. To price a vaccine alone, compare with a programme "
        "that is otherwise the same."
    )
    yield _plane(appraisal)
    yield _acceptability(appraisal)
    yield _controls(appraisal)


def _pairs(appraisal: Appraisal) -> Section:
    # One that gains less is told from the other's side, so that each pair is given once.
    ranked = list(appraisal.frontier.sort_values("health_gained", kind="stable")["programme"])
    if len(ranked) <= 2:
        return
    columns = {
        f"against {name}": [""] * k + pairs_in_words(appraisal, name, ranked[k + 1 :])
        for k, name in enumerate(ranked[:-1])
    }
    table = pd.DataFrame(columns, pd.Index(ranked[1:], name="programme"))
    for k in range(0, len(columns), _MOST_COLUMNS):
        yield table.iloc[k:, k : k + _MOST_COLUMNS].reset_index()
    yield (
        f"In {appraisal.per_health}, whether or not either is on the frontier. A programme "
        "dominates another if it gains more and costs no more."
    )


def _research(appraisal: Appraisal) -> Section:
    yield from appraisal.research()
    if values := list(appraisal.worth_research().items())[:_MOST_UNKNOWNS]:
        rows = [(capitalised(unknown_in_words(appraisal.study, x)), y) for x, y in values]
        yield pd.DataFrame(rows, columns=["unknown", "knowing it is worth (EVPPI)"])
        yield (
            "That is the most that a study of it could be worth to this choice. The figures are "
            "estimated from the draws, and do not add up. Any that chance could give is left out."
        )


def costs(appraisal: Appraisal) -> Section:
    """Return every amount that the economics state, and their notes on sources."""
    economics = appraisal.economics
    rows = [("Delivering a dose", economics.delivery, "")]
    if economics.price is not None:
        rows.append(("A dose, where a programme gives no price", economics.price, ""))
    titles = {measure.name: measure.title for measure in appraisal.study.measures}
    for outcome in economics.outcomes:
        lost = _as_stated(outcome.health_lost) + ", and the years of life left" * outcome.fatal
        title = titles.get(outcome.measure) or count_title(outcome.measure)
        rows.append((title, outcome.cost, lost))
    columns = ["for each", f"cost ({economics.currency})", f"health lost ({economics.health_unit})"]
    table = pd.DataFrame([(x, _as_stated(cost), lost) for x, cost, lost in rows], columns=columns)
    return [table, economics.notes] if economics.notes else [table]


def _as_stated(value: Amount) -> str:
    return f"{value:,.10g}" if isinstance(value, int | float) else str(value)


def _plane(appraisal: Appraisal) -> Plot:
    economics, frontier = appraisal.economics, appraisal.frontier
    looks = style.programme_styles(appraisal.scenarios)
    panel = Panel(ylabel=f"Cost ({economics.currency})")
    stride = max(1, appraisal._cost.shape[1] // _MOST_DOTS)
    for place, name in enumerate(frontier["programme"]):
        dots = appraisal._health_gained[place, ::stride], appraisal._cost[place, ::stride]
        panel.dots(*dots, 3, colour=looks[name]["colour"], opacity=0.25)
    hull = frontier[frontier["status"] == ON_FRONTIER].sort_values("cost")
    panel.line(hull["health_gained"], hull["cost"], size=1)
    if economics.threshold:
        health, cost = panel.extremes()[1]
        ends = np.array([0, min(health, cost / economics.threshold)])
        panel.line(ends, economics.threshold * ends, **_THRESHOLD)
    for name, cost, health in frontier[["programme", "cost", "health_gained"]].to_numpy():
        kind = "squares" if looks[name]["dashes"] else "dots"
        panel.draw(kind, health, cost, size=11)  # its outline
        panel.draw(kind, health, cost, size=9, colour=looks[name]["colour"], label=name)
    caption = (
        "Each small dot is one draw, and each large one a programme's mean. The line joins those "
        "on the frontier."
    )
    chart = Chart([panel], f"Health gained ({economics.health_unit})", height=280)
    return Plot("plane", caption, chart)


def _acceptability(appraisal: Appraisal) -> Plot:
    looks = style.programme_styles(appraisal.scenarios)
    panel = Panel(ylabel="Chance of being best (%)")
    for name, rows in appraisal.acceptability.groupby("programme", sort=False):
        line = looks[str(name)]
        if rows["probability"].any():
            panel.line(rows["threshold"], 100 * rows["probability"], **line)
        best = rows[rows["best"]]
        panel.dots(best["threshold"], 100 * best["probability"], 5, colour=line["colour"])
    if appraisal.economics.threshold is not None:
        panel.line(appraisal.economics.threshold, [0, 100], **_THRESHOLD)
    panel.reach(0)
    caption = (
        "The share of draws in which each programme has the highest net benefit. Dots mark the one "
        "that is best on average, which need not be the one that wins most often. One that is "
        "never best has no line."
    )
    chart = Chart([panel], f"Threshold ({appraisal.per_health})", height=200)
    return Plot("acceptability", caption, chart)


def _controls(appraisal: Appraisal) -> Controls:
    """Return what prices.js needs. Doses are measured from the first choice, as costs are."""
    economics, priced = appraisal.economics, appraisal.choices
    first = next(iter(priced.values()))
    zeros = np.zeros_like(first.cost)
    prices, users = {}, defaultdict(list)
    for name, account in priced.items():
        for price, doses in account.doses.items():
            if np.any(doses):
                prices[price] = account.unknowns.of(price)
                users[price].append(name)
    choices = []
    for place, (name, account) in enumerate(priced.items()):
        own = {x: account.own_doses.get(x, zeros) for x in prices}
        choice = {
            "name": name,
            "called": called(name),
            "differs_only_in_doses": appraisal.differs_only_in_doses(name),
            "cost": _rounded(appraisal._cost[place]),
            "health": _rounded(appraisal._health_gained[place]),
            "doses": [
                _rounded(account.doses.get(x, zeros) - first.doses.get(x, 0)) for x in prices
            ],
            "own_doses": [float(doses.mean()) for doses in own.values()],
            "own_spent": float(sum((own[x] * prices[x]).mean() for x in prices)),
        }
        choices.append(choice)
    sliders = []
    for price, draws in prices.items():
        whose = f" in {', '.join(users[price])}" if len(prices) > 1 else ""
        stated = float(f"{draws.mean():.6g}")
        label = f"Price of a dose{whose}, in {economics.currency}:"
        sliders.append({"label": label, "stated": stated, "highest": 10 * stated or 100})
    return Controls(
        choices=choices,
        against=list(priced).index(appraisal.against),
        prices=sliders,
        threshold=economics.threshold or 0,
        highest_threshold=highest_threshold(economics, appraisal.frontier),
        currency=economics.currency,
        per_health=appraisal.per_health,
    )


def _rounded(draws: np.ndarray) -> list[float]:
    return [float(f"{x:.9g}") for x in draws]
