"""Is a programme worth its cost? The comparison of a forecast's programmes by costs and health."""

from collections.abc import Mapping
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
import pandas as pd

from hpvjax.economics.choices import missing_costs
from hpvjax.economics.frontier import (
    ON_FRONTIER,
    Acceptability,
    ByDraw,
    acceptability_at,
    frontier_of,
)
from hpvjax.economics.information import value_of_knowing
from hpvjax.economics.ledger import Ledger, unit_of_count
from hpvjax.economics.pricing import Account
from hpvjax.errors import InputError, suggest, warn
from hpvjax.inference.bands import band_of
from hpvjax.inference.fit import as_paragraphs
from hpvjax.study import numbers
from hpvjax.study.economics import Economics
from hpvjax.study.scenarios import CURRENT, NONE, STOP, Scenarios
from hpvjax.study.study import Study
from hpvjax.study.unknowns import UnknownDraws
from hpvjax.study.wording import unknown_in_words

_ROUNDING = 1e-7  # as a share of a total; two programmes that differ by less are equal in it
_THRESHOLDS = 61
_NOTABLE = 0.02  # of the EVPI, for an unknown to be named as worth research
_MOST_NAMED = 3
NOT_RANKED = "not ranked"  # the status of every choice, while any cost is missing
_NOT_RANKED_BECAUSE = "The programmes are not ranked, because a cost is missing."
_CALLED = {NONE: "no vaccination", STOP: "stopping vaccination", CURRENT: "the current programme"}


@dataclass(frozen=True, eq=False, repr=False)
class Appraisal:
    """The programmes' costs and health, from `appraise` or from `vaccinate` with economics.

    Attributes:
        study: What was forecast.
        missing: A sentence on each cost that is known to be missing. With any, nothing is ranked.
    """

    study: Study
    scenarios: Scenarios
    economics: Economics
    accounts: dict[str, Account]  # of every scenario that was solved
    missing: tuple[str, ...]
    doubts: tuple[str, ...]  # about the fit and the solves
    _unknowns: dict[str, np.ndarray]  # each one's draws

    @property
    def choices(self) -> dict[str, Account]:
        return {x.name: self.accounts[x.name] for x in self.scenarios.choices}

    @property
    def against(self) -> str:
        """The comparator of the threshold prices."""
        return self.scenarios.comparator.name

    @property
    def is_ranked(self) -> bool:
        """Whether there is a threshold and no cost is missing, so that one choice is the best."""
        return self.economics.threshold is not None and not self.missing

    @cached_property
    def _cost(self) -> ByDraw:
        return _from_the_first([x.cost for x in self.choices.values()])

    @cached_property
    def _health_gained(self) -> ByDraw:
        discount = self.economics.health_discount
        return _from_the_first([-x.health_lost(discount) for x in self.choices.values()])

    @property
    def _net_benefit(self) -> ByDraw:
        return (self.economics.threshold or 0) * self._health_gained - self._cost

    def _acceptability_at(self, threshold: float | None) -> Acceptability:
        return acceptability_at(threshold or 0, self._cost, self._health_gained)

    @cached_property
    def table(self) -> pd.DataFrame:
        """Each programme's totals, as in `economics.csv`."""
        economics = self.economics
        units = {measure.budget_name: measure.counted_as for measure in self.study.measures}
        units.update(
            vaccinated="people", cost=economics.currency, health_lost=economics.health_unit
        )
        rows = [
            (name, what, *map(float, band_of(draws)), units.get(what, unit_of_count(what)))
            for name, account in self.choices.items()
            for what, draws in account.totals().items()
        ]
        return pd.DataFrame(rows, columns=["programme", "quantity", "mean", "low", "high", "unit"])

    @cached_property
    def frontier(self) -> pd.DataFrame:
        """Each choice's cost, health and ratio, as in `frontier.csv`."""
        benefit = dict(zip(self.choices, self._net_benefit.mean(axis=1), strict=True))
        prices = [
            account.threshold_price(benefit[name] - benefit[self.against])
            if self.is_ranked and name != self.against
            else np.nan
            for name, account in self.choices.items()
        ]
        return self._frontier(self._health_gained).assign(threshold_price=prices)

    @cached_property
    def undiscounted(self) -> pd.DataFrame:
        """The frontier again, with health undiscounted."""
        return self._frontier(_from_the_first([-x.health_lost(0) for x in self.choices.values()]))

    def _frontier(self, health: ByDraw) -> pd.DataFrame:
        means = {"cost": self._cost.mean(axis=1), "health_gained": health.mean(axis=1)}
        status, icer = (NOT_RANKED, np.nan) if self.missing else frontier_of(*means.values())
        return pd.DataFrame({"programme": [*self.choices], **means, "icer": icer, "status": status})

    @cached_property
    def acceptability(self) -> pd.DataFrame:
        """Each choice's chance of being best at each threshold, as in `acceptability.csv`."""
        if self.missing:
            return pd.DataFrame(columns=["threshold", "programme", *Acceptability._fields])
        evenly = np.linspace(0, highest_threshold(self.economics, self.frontier), _THRESHOLDS)
        rounded = [float(f"{threshold:.6g}") for threshold in evenly]
        tables = [
            {"threshold": x, "programme": [*self.choices], **self._acceptability_at(x)._asdict()}
            for x in np.union1d(rounded, [self.economics.threshold or 0])
        ]
        return pd.concat(map(pd.DataFrame, tables), ignore_index=True)

    @cached_property
    def pairs(self) -> pd.DataFrame:
        """Each choice against each other one, as in `pairs.csv`."""
        names = self.frontier["programme"].to_numpy()
        one, other = np.nonzero(~np.eye(len(names), dtype=bool))
        cost, health = (
            x[one] - x[other] for x in self.frontier[["cost", "health_gained"]].to_numpy().T
        )
        benefit = self._net_benefit
        wins = (1 + np.sign(benefit[one] - benefit[other]).mean(axis=1)) / 2
        return pd.DataFrame(
            {
                "programme": names[one],
                "against": names[other],
                "cost": cost,
                "health_gained": health,
                "icer": cost / np.where(health == 0, np.nan, health),
                "probability": np.nan if self.economics.threshold is None else wins,
            }
        )

    @property
    def information(self) -> pd.DataFrame:
        """What knowing each unknown is worth at the threshold, as in `information.csv`."""
        return self._information.drop(columns="is_clear")

    @cached_property
    def _information(self) -> pd.DataFrame:
        if not (self.is_ranked and self._unknowns):
            return pd.DataFrame(columns=["unknown", "evppi", "is_clear"])
        draws = np.array(list(self._unknowns.values()))
        evppi, by_chance = value_of_knowing(draws[:, None], self._net_benefit)
        is_clear = evppi > max(by_chance, _NOTABLE * self._evpi)
        table = pd.DataFrame(
            {"unknown": list(self._unknowns), "evppi": evppi, "is_clear": is_clear}
        )
        return table.sort_values("evppi", ascending=False, kind="stable", ignore_index=True)

    @property
    def _evpi(self) -> float:
        return self._acceptability_at(self.economics.threshold).evpi

    def evppi(self, *unknowns: str) -> float:
        """Return what knowing several unknowns together is worth, if their effects add up.

        Args:
            unknowns: Names in `information`. One may end before its " ~" or its "[", as "shape"
                does for all of that parameter's ages.
        """
        if not (self.is_ranked and unknowns):
            raise InputError("Expected some unknowns' names, a threshold, and no missing cost.")
        members: dict[str, np.ndarray] = {}
        for name in unknowns:
            own = [
                x for x in self._unknowns if x == name or x.startswith((f"{name} ~", f"{name}["))
            ]
            if not own:
                raise InputError(f"There is no unknown '{name}'. {suggest(name, self._unknowns)}")
            members |= {x: self._unknowns[x] for x in own}
        return value_of_knowing(np.array([[*members.values()]]), self._net_benefit).evppi.item()

    def worth_research(self) -> dict[str, str]:
        """Return the unknowns that could change the choice, each with what knowing it is worth."""
        clear = self._information[self._information["is_clear"].astype(bool)]
        amounts = [f"{numbers.amount(x)} {self.economics.currency}" for x in clear["evppi"]]
        return dict(zip(clear["unknown"], amounts, strict=True))

    def research(self) -> list[str]:
        """Return what knowing everything is worth, and which unknowns are worth most, in words."""
        if not self.is_ranked or self._cost.shape[1] == 1:
            return []
        if not self._evpi:
            return ["Every draw gives the same choice, so no unknown here is worth research."]
        named = [
            f"{unknown_in_words(self.study, x)}, at {y}" for x, y in self.worth_research().items()
        ]
        if named:
            most = f"Most worth research: {'; '.join(named[:_MOST_NAMED])}."
        elif self.information["evppi"].max() > _NOTABLE * self._evpi:
            most = f"{self._cost.shape[1]:,} draws are too few to tell which is worth most."
        else:
            most = "Knowing just one is unlikely to change the choice."
        return [
            "At the threshold, knowing every uncertain number before choosing would be worth "
            f"{numbers.amount(self._evpi)} {self.economics.currency}. {most}"
        ]

    def differs_only_in_doses(self, name: str) -> bool:
        """Return whether a choice screens and cares as the comparator does.

        If not, its threshold price has those gains in it, and is no guide to buying a vaccine.
        """
        own, other = self.accounts[name].scenario, self.scenarios.comparator
        return (own.screens, own.changes) == (other.screens, other.changes)

    @property
    def per_health(self) -> str:
        return f"{self.economics.currency} per {self.economics.health_unit}"

    def verdict(self) -> list[str]:
        """Return the results in plain words, a line each."""
        shared = self.scenarios.shared_in_words(self.study)
        return [*self.doubts, *self.findings(), *self.research(), self.basis(), *shared]

    def findings(self) -> list[str]:
        if self.missing:
            return [" ".join([_NOT_RANKED_BECAUSE, *self.missing])]
        by_worth = self._by_worth(self.frontier)
        if self.economics.threshold is None:
            worth = f"what one {self.economics.health_unit} is worth"
            return [f"No threshold is given, so the best choice depends on {worth}: {by_worth}."]
        return [self._at_threshold(), f"At other thresholds, the best choice is {by_worth}."]

    def basis(self) -> str:
        """Return the perspective, the horizon, the discount rates and the currency, in words."""
        economics = self.economics
        clock = self.scenarios.clock
        years = f"{max(economics.first_year or 0, clock.first_year)} to {clock.programme_years[-1]}"
        text = (
            f"Costs are in {economics.currency}, from {economics.perspective} perspective. Totals "
            f"are for {'' if clock.is_calendar else 'the years '}{years} in "
            f"{self.study.people.in_words}. Costs are discounted to "
            f"{clock.in_words(economics.first_year or 0)} at "
            f"{numbers.percentage(economics.cost_discount)} a year, and health at "
            f"{numbers.percentage(economics.health_discount)}."
        )
        if self.missing:
            return text
        by_worth = self._by_worth(self.undiscounted)
        return f"{text} With health undiscounted, the best choice is {by_worth}."

    def _at_threshold(self) -> str:
        threshold = self.economics.threshold or 0
        names = self.frontier["programme"].to_numpy()
        result = self._acceptability_at(threshold)
        best = " or ".join(map(called, names[result.best]))
        text = f"At {numbers.amount(threshold)} {self.per_health}, the best choice is {best}."
        sureness = result.probability[result.best].sum()
        if self._cost.shape[1] > 1:
            text += f" The chance that this is right is {numbers.chance(sureness)}."
        price = self.frontier["threshold_price"][result.best].iloc[0]
        if price > 0 and self.differs_only_in_doses(names[result.best][0]):
            text += (
                f" It beats {called(self.against)} up to a price of {numbers.amount(price)} "
                f"{self.economics.currency} a dose."
            )
        if result.probability.max() > sureness:
            rival = called(names[result.probability.argmax()])
            text += f" More draws favour {rival}, but it does worse on average."
        return text

    def _by_worth(self, frontier: pd.DataFrame) -> str:
        """Return such as "no vaccination up to 190 US$ per DALY, and girls above that"."""
        on_frontier = frontier[frontier["status"] == ON_FRONTIER]
        steps = [rows for _, rows in on_frontier.groupby("cost")]
        names = [" or ".join(map(called, rows["programme"])) for rows in steps]
        if len(steps) == 1:
            return f"{names[0]} at any threshold, since nothing costs less or gains more"
        limits = [numbers.amount(rows["icer"].iloc[0]) for rows in steps[1:]]
        limits[0] += f" {self.per_health}"
        parts = [f"{name} up to {limit}" for name, limit in zip(names, limits, strict=False)]
        return f"{', '.join(parts)}, and {names[-1]} above that"

    def __repr__(self) -> str:
        return "\n".join([f"Appraisal from {self.study.name!r}", *self.verdict()])

    def _repr_html_(self) -> str:
        return as_paragraphs(repr(self)) + self.frontier.to_html(
            index=False, float_format=numbers.amount, na_rep=""
        )


def called(name: str) -> str:
    """Return what a sentence calls a choice."""
    return _CALLED.get(name, name)


def appraisal_of(
    study: Study,
    scenarios: Scenarios,
    ledgers: Mapping[str, Ledger],
    unknowns: UnknownDraws,
    values: np.ndarray,
    doubts: list[str],
) -> Appraisal:
    """Price the choices. `values` are the study's parameters, in the same draws as `unknowns`."""
    economics = scenarios.economics
    assert economics is not None
    accounts = {
        x.name: Account(study, economics, scenarios.clock, unknowns, x, ledgers[x.name])
        for x in scenarios.solved
    }
    for choice in scenarios.choices:
        _check_finite(accounts[choice.name])
    missing = missing_costs(study, scenarios.choices, economics, scenarios.years_used["last_year"])
    for name in set().union(*missing.values()):
        accounts[name] = replace(accounts[name], lacks_a_cost=True)
    drawn = dict(zip(study.labels, values.T, strict=True)) | unknowns.by_name(scenarios.unknowns)
    result = Appraisal(study, scenarios, economics, accounts, (*missing,), (*doubts,), drawn)
    if missing:
        warn(*result.findings())
    return result


@np.errstate(all="ignore")
def _check_finite(account: Account) -> None:
    for what, draws in (("cost", account.cost), ("health lost", account.health_lost(0))):
        if not np.isfinite(np.square(draws).sum()):
            raise InputError(
                f"The {what} of {account.scenario.name} is too large to compute with. Look for an "
                "amount or a prior that is far too large: lognormal takes the mean and sd of the "
                "logarithm."
            )


def _from_the_first(totals: list[np.ndarray]) -> ByDraw:
    """Return each choice's total less the first's. One that only rounding sets apart is equal."""
    by_choice = np.array(totals)
    for later in range(len(by_choice)):
        for earlier in by_choice[:later]:
            if np.allclose(by_choice[later], earlier, rtol=_ROUNDING, atol=0):
                by_choice[later] = earlier
    return by_choice - by_choice[0]


def highest_threshold(economics: Economics, frontier: pd.DataFrame) -> float:
    """Return a round number that is as far as a reader will want to look."""
    if economics.threshold:
        wanted = 3 * economics.threshold
    else:
        wanted = 1.5 * frontier["icer"].fillna(0).max() or 1000
    power = 10 ** np.floor(np.log10(wanted))
    return float(next(step for step in power * np.array([1.2, 1.5, 3, 6, 12]) if step >= wanted))
