"""A forecast in sentences: those of its brief, and the few that its appendix adds."""

import re

import numpy as np

from hpvjax.economics.appraisal import called
from hpvjax.economics.information import variance_shares
from hpvjax.forecast import caveats
from hpvjax.forecast.outcomes import (
    AVERTED_SO_FAR,
    DIED_OUT,
    SHARE_OF_CASES,
    YEAR_BELOW,
    per_population,
)
from hpvjax.forecast.overview import Overview
from hpvjax.forecast.phrases import (
    capitalised,
    count,
    figure,
    threshold_in_words,
    unit_in_words,
    with_and_without,
)
from hpvjax.model.clock import Clock
from hpvjax.model.screening import TREATMENTS
from hpvjax.study import numbers
from hpvjax.study.scenarios import CURRENT, NONE, STOP
from hpvjax.study.wording import unknown_in_words

_ASSUMPTIONS = 3  # in the brief
_NOTABLE_DRIFT = 0.01  # of the level before the choice
_NOTABLE_SHARE = 0.05  # of a variance
_SHARE_BY_CHANCE = 20  # over the number of draws; one idle unknown in 10,000 has more
_ROUNDING = 1e-4  # a spread, as a share of the value, that may be the solver's
_END_OF_A_SENTENCE = re.compile(r"(?<=\.)\s+(?=[A-Z])")


def findings(overview: Overview) -> list[str]:
    """Return the choice, what it does, whether the goal is met, and the stand-ins."""
    levels = [_course(overview), *_dies_out(overview), *_share_of_cases(overview), *_goal(overview)]
    paragraphs = [_choice(overview), [*_averts(overview), *_workload(overview)], levels]
    return [" ".join(x) for x in (*paragraphs, _stand_ins(overview)) if x]


def _choice(overview: Overview) -> list[str]:
    """Tell which is best at the threshold, or else which averts most."""
    appraisal = overview.appraisal
    by_worth = appraisal.findings()[:1] if appraisal else []
    if (appraisal and appraisal.is_ranked) or len(overview.names) < 3:
        return by_worth
    headline = overview.study.headline
    averted = overview.averted(headline)
    is_most = averted == averted.max(axis=0)
    is_tied = (averted == averted[overview.names.index(overview.chosen)]).all(axis=1)
    leaders = " or ".join(map(called, np.array(overview.names)[is_tied]))
    text = f"The most {headline.counted_as} are averted by {leaders}."
    if overview.has_intervals:
        text += f" The chance that this is right is {numbers.chance(is_most[is_tied][0].mean())}."
    if appraisal:
        return [*by_worth, text]
    return [text, "No costs were given, so this does not say which is worth its cost."]


def _averts(overview: Overview) -> list[str]:
    """Tell what the chosen programme averts."""
    study = overview.study
    headline = study.headline
    name, against = overview.chosen, overview.reference
    if name == against:
        return []
    cases = "cases" if headline.is_rate else f"person-years with {headline.phrase}"
    counts = [
        f"{count(overview.averted(x, [name], against)[0])} {cases if x is headline else x.phrase}"
        for x in study.counted_measures
    ]
    return [
        f"{capitalised(_span(overview.counted_years))}, {called(name)} averts "
        f"{' and '.join(counts)} {per_population(study)}, against {called(against)}."
    ]


def _workload(overview: Overview) -> list[str]:
    """Tell how many tests and treatments the chosen programme takes, in the counted years."""
    if not overview.chosen_scenario.screens:
        return []
    years = slice(-overview.counted_years.years, None)
    counts = {
        name: overview.of(name, [overview.chosen])[0, years].sum(axis=0, dtype=float)
        for name in overview.scenarios.workload
    }
    treatments = counts.pop(TREATMENTS)
    tests = np.sum(list(counts.values()), axis=0)
    return [f"It has {count(tests)} tests and {count(treatments)} treatments in all."]


def _share_of_cases(overview: Overview) -> list[str]:
    stratum = overview.study.people.stratum
    if stratum is None:
        return []
    clock = overview.scenarios.clock
    shares = overview.of(SHARE_OF_CASES, [overview.chosen])[0]
    now = max(overview.now, clock.start + 1)
    return [
        f"People {with_and_without(stratum)[stratum.name]} have "
        f"{figure(shares[now - clock.start - 1] / 100, '.0%')} of the "
        f"{overview.study.headline.counted_as} in {clock.in_words(now)}, and "
        f"{figure(shares[-1] / 100, '.0%')} in {overview.end}."
    ]


def _span(clock: Clock) -> str:
    return clock.span_in_words if clock.is_calendar else clock.span_in_words.replace("in", "over")


def _course(overview: Overview) -> str:
    """Tell the headline's level before the choice and at the end, in those whom it is for."""
    headline = overview.study.headline
    clock = overview.scenarios.clock
    names = [overview.chosen, overview.names[0]]
    at_start = overview.of("headline_at_start", names)[:, None]
    own, without = np.concatenate([at_start, overview.of("headline", names)], axis=1)
    now = overview.now - clock.start
    unit = "per cent" if headline.unit == "%" else unit_in_words(headline)
    text = (
        f"{capitalised(threshold_in_words(headline))} then goes from {figure(own[now])} in "
        f"{clock.in_words(overview.now)} to {figure(own[-1])} {unit} in {overview.end}."
    )
    # An ageing population or an epidemic moves a rate by itself, which can hide what is done.
    drift = abs(without[-1].mean() - without[now].mean())
    if names[0] != names[1] and drift > _NOTABLE_DRIFT * without[now].mean():
        otherwise = "If vaccination stopped" if names[1] == STOP else "With no vaccination"
        text += f" {otherwise}, it would go to {figure(without[-1])}."
    return text


def _dies_out(overview: Overview) -> list[str]:
    """Tell of draws in which no type persists, as some from the priors may be."""
    share = (overview.of("R0")[0] < 1).mean()
    if not (share and overview.study.declaration.r0_decides):
        return []
    where = f" in {numbers.chance(share)} of the draws" if share < 1 else ""
    return [f"R0 is below 1{where}, so the infection dies out even without vaccination."]


def _goal(overview: Overview) -> list[str]:
    """Tell when the chosen programme meets the goal. If it does not, tell which does."""
    threshold = overview.study.headline.threshold
    if not threshold:
        return []
    clock = overview.scenarios.clock
    years = overview.of(YEAR_BELOW)
    medians = np.quantile(years, 0.5, axis=1, method="inverted_cdf")
    place = overview.names.index(overview.chosen)
    texts = overview.years_below()
    goal = f"The goal of staying below {threshold:g}"
    if medians[place] <= clock.start:
        is_sure = texts[place] == "always"
        return [f"{goal} {'was' if is_sure else 'was probably'} always met."]
    chance = numbers.chance(np.isfinite(years[place]).mean())
    of_year = "" if clock.is_calendar else "year "
    if np.isfinite(medians[place]):
        sureness = f", and by {overview.end} with a chance of {chance}" * overview.has_intervals
        return [f"{goal} is met from {of_year}{texts[place]}{sureness}."]
    sureness = f" (the chance is {chance})" * overview.has_intervals
    text = f"{goal} is not met by {overview.end} with {called(overview.chosen)}{sureness}"
    if np.isinf(medians).all():
        return [f"{text}{', nor expected to be with any other choice here' * (len(medians) > 2)}."]
    first = medians.argmin()
    return [f"{text}, but is with {called(overview.names[first])}, from {of_year}{texts[first]}."]


def _stand_ins(overview: Overview) -> list[str]:
    """Return the sentences in which the study and its economics mark a figure as a stand-in."""
    notes = overview.appraisal.economics.notes if overview.appraisal else ""
    texts = (" ".join(text.split()) for text in (overview.study.description, notes))
    sentences = [x for text in texts for x in _END_OF_A_SENTENCE.split(text)]
    marked = [sentence for sentence in sentences if "stand-in" in sentence.lower()]
    stratum = overview.study.people.stratum
    if stratum and stratum.stand_in and not any(stratum.name in x.lower() for x in marked):
        marked.append(f"The table of {stratum.name} by year, sex and age is a stand-in.")
    return marked


def weightiest_assumptions(overview: Overview, *, is_fitted: bool) -> list[str]:
    """Tell the unknowns that could change the choice, and then those that most move what it averts.

    The last place is for what no interval holds: draws cannot measure what is the same in all.
    """
    worth = overview.appraisal.worth_research() if overview.appraisal else {}
    said = {
        name: f"Knowing this could change the choice, and is worth up to {amount}."
        for name, amount in worth.items()
    }
    headline = overview.study.headline
    averted = overview.averted(headline, [overview.chosen], overview.reference)[0]
    unknowns = overview.draws["unknowns"]
    least = max(_NOTABLE_SHARE, _SHARE_BY_CHANCE / len(averted))
    if least < 1 and unknowns.size and np.ptp(averted) > _ROUNDING * abs(averted).max():
        shares = variance_shares(unknowns.data, averted.astype(float))
        for place in np.argsort(-shares)[: np.sum(shares > least)]:
            text = (
                f"Knowing just this would take {shares[place]:.0%} off the variance of the "
                f"{headline.counted_as} averted."
            )
            said.setdefault(str(unknowns["unknown"].data[place]), text)
    measured = [f"{capitalised(unknown_in_words(overview.study, x))}. {y}" for x, y in said.items()]
    fixed = caveats.weightiest(overview.study, overview.chosen_scenario, is_fitted=is_fitted)
    return [*measured[: _ASSUMPTIONS - 1], *fixed][:_ASSUMPTIONS]


def basis_in_words(overview: Overview) -> str:
    """Return the years, the people and the comparator of the brief's table."""
    text = (
        f"Totals are counted {_span(overview.counted_years)} {per_population(overview.study)}, "
        f"against {called(overview.against)}, and undiscounted."
    )
    if overview.has_intervals:
        text += f" In brackets are 95% intervals, from {overview.draws.sizes['draw']:,} draws."
    if overview.scenarios.start:
        text += f" Programmes with no dates of their own begin in {overview.scenarios.start}."
    if overview.appraisal:
        economics = overview.appraisal.economics
        text += (
            " The budget is for doses and any screening. The ICER is the cost of each further "
            f"{economics.health_unit}, against the next cheaper choice that is not dominated, "
            f"over those years and discounted to "
            f"{overview.scenarios.clock.in_words(economics.first_year or 0)}."
        )
    return text


def past_in_words(overview: Overview) -> list[str]:
    """Return what the table of effort covers, and what vaccination has averted already."""
    study = overview.study
    clock = overview.scenarios.clock
    lines = [f"These totals are counted {_span(clock)}, against no vaccination."]
    if study.programme and study.last_year >= study.programme.first_year:
        lines.append(
            f"By the end of {min(study.last_year, clock.end)}, vaccination had averted "
            f"{count(overview.of(AVERTED_SO_FAR, [CURRENT])[0])} {study.headline.counted_as} "
            f"{per_population(study)}."
        )
    return lines


def groups_in_words(overview: Overview) -> list[str]:
    """Return each group's R0, and whether it is there at all."""
    lines = []
    for group in overview.study.types:
        draws = overview.draws.sel(programme=NONE, type=group.name)
        each = " for each type" if len(group.members) > 1 else ""
        text = f"{group.title} has an R0 of {figure(draws['R0'].data, '.2f')}{each}."
        share = draws[DIED_OUT].data.mean()
        if share:
            where = f", in {numbers.chance(share)} of the draws" if share < 1 else ""
            text += f" It has died out even without vaccination{where}."
        lines.append(text)
    return lines
