"""The best use of doses, as a result: the priorities, the plan, and its rivals."""

from dataclasses import dataclass

import pandas as pd

from hpvjax.allocation.allocation import Allocation
from hpvjax.allocation.further_rounds import FurtherRounds
from hpvjax.inference.bands import band_of
from hpvjax.inference.fit import Fit, as_paragraphs
from hpvjax.model.structure import age_label
from hpvjax.study import numbers
from hpvjax.study.economics import Economics
from hpvjax.study.files.programme_files import programme_as_settings
from hpvjax.study.programmes import OPTIMUM
from hpvjax.study.scenarios import CURRENT, NONE
from hpvjax.study.study import Study

_ADULT = 18
_NEGLIGIBLE = 1e-3  # of a rule's gain, which is within the error of a forecast's steps
_OF_ADULTS = (
    "What catch-up in adults achieves rests on how much disease comes from infections that are "
    "caught late, which no data here identify."
)


@dataclass(frozen=True, eq=False, repr=False)
class Optimum:
    """Who should get the next doses, as `optimise` finds it.

    Attributes:
        study: What was forecast.
        fit: Its fit, or None if the draws are from its priors.
        priorities: The people vaccinated for each case averted, as in `priorities.csv`.
        draws: How many draws those, and the comparison with simple rules, rest on.
    """

    study: Study
    fit: Fit | None
    priorities: pd.DataFrame
    draws: int
    rounds: FurtherRounds
    economics: Economics | None
    allocation: Allocation | None
    doubts: tuple[str, ...]
    caveats: tuple[str, ...]
    years_used: dict[str, int]  # as a forecast's

    @property
    def programme(self) -> dict | None:
        """The optimum, as `vaccinate` takes it. None without doses or a budget."""
        return programme_as_settings(self.allocation.programme) if self.allocation else None

    @property
    def table(self) -> pd.DataFrame | None:
        """The optimum beside the simple rules, as in `rules.csv`. Likewise None."""
        return self.allocation.table if self.allocation else None

    @property
    def objective(self) -> str:
        if self.economics:
            return f"discounted health ({self.economics.health_unit})"
        return f"{self.study.headline.counted_as} averted"

    def verdict(self) -> list[str]:
        """Return the results in plain words, a line each."""
        lines = [*self._of_allocation(), self._of_priorities()]
        base = self.rounds.base.name
        base = {NONE: "no other vaccination", CURRENT: "the current programme"}.get(base, base)
        lines.append(
            f"The rounds come on top of {base}, and give "
            f"{self.rounds.vaccines_in_words()}. People and doses are counted net: whoever is "
            "reached now is not vaccinated later."
        )
        if self.economics and self.allocation:
            year = self.rounds.clock.in_words(self.economics.first_year or 0)
            rate = numbers.percentage(self.economics.health_discount)
            lines.append(f"Health is discounted to {year} at {rate} a year, as in a forecast.")
        if any(cell.ages[1] > _ADULT for cell in self.rounds.cells):
            lines.append(_OF_ADULTS)
        return [*self.doubts, *lines, *self.caveats]

    def _of_priorities(self) -> str:
        headline = self.study.headline
        first = self.priorities[self.priorities["year"] == self.rounds.years[0]]
        first = first.dropna(subset="vaccinated_per_case_averted")
        if first.empty:
            return "No further round has a ratio of people vaccinated to cases averted."
        best = first.iloc[first["vaccinated_per_case_averted"].argmin()]
        people = self.figure(*best[["vaccinated_per_case_averted", "low", "high"]])
        clock = self.rounds.clock
        return (
            f"In {clock.in_words(best['year'])}, the next dose averts most in {best['sex']}s aged "
            f"{best['age']}: {people} are vaccinated for each "
            f"{headline.counted_as.removesuffix('s')} of {headline.phrase} that is averted by "
            f"{clock.in_words(clock.end)}."
        )

    def _of_allocation(self) -> list[str]:
        found = self.allocation
        if found is None:
            return []
        headline = self.study.headline
        clock = self.rounds.clock
        own = found.table.set_index("plan").loc[OPTIMUM]
        spent = own["doses"] if found.unit == "doses" else own["cost"]
        averted = self.figure(*own[["cases_averted", "low", "high"]])
        lines = [
            f"With {numbers.amount(spent)} further {found.unit}, the best plan that was found "
            f"averts {averted} more {headline.counted_as} of {headline.phrase} by "
            f"{clock.in_words(clock.end)}. {self._whom(found)}"
        ]
        mean, low, high = map(float, band_of(found.gain_over_rule))
        if low > 0 and mean > _NEGLIGIBLE * found.gain_of_rule:
            gain = [100 * x / found.gain_of_rule for x in (mean, low, high)]
            lines.append(
                f"In {self.objective}, it gains {self.figure(*gain)} per cent more than the best "
                f"simple rule, which is {found.best_rule}."
            )
        else:
            lines.append(
                f"Its gain over the best simple rule is within the noise, so that rule will do: "
                f"{found.best_rule}."
            )
        return lines

    def figure(self, mean: float, low: float, high: float) -> str:
        """Return a mean as text, with its interval unless that has no width."""
        has_width = self.draws > 1 and numbers.amount(low) != numbers.amount(high)
        return numbers.estimate(mean, low, high) if has_width else numbers.amount(mean)

    def _whom(self, found: Allocation) -> str:
        """Return a sentence on the ages that get all but a few of each sex's doses."""
        shares = found.reached.sum(axis=0) / found.reached.sum()
        parts = []
        for sex in dict.fromkeys(cell.sex for cell in self.rounds.cells):
            own = [(x, s) for x, s in zip(self.rounds.cells, shares, strict=True) if x.sex == sex]
            ages = [cell.ages for cell, share in own if share >= 0.005]
            if ages:
                total = sum(share for _, share in own)
                parts.append(f"{total:.0%} to {sex}s aged {age_label(ages[0][0], ages[-1][1])}")
        return f"Of its doses, it gives {', and '.join(parts)}."

    def __repr__(self) -> str:
        return "\n".join([f"The best use of doses, from {self.study.name!r}", *self.verdict()])

    def _repr_html_(self) -> str:
        return as_paragraphs(repr(self))
