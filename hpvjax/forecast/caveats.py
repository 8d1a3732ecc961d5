"""What a forecast's intervals do not hold: the assumptions that no data tested."""

import numpy as np

from hpvjax.forecast.phrases import with_and_without
from hpvjax.forecast.record import record_in_words
from hpvjax.likelihoods.rows import periods_of
from hpvjax.model.history import VACCINATED
from hpvjax.study.scenario import Scenario
from hpvjax.study.scenarios import Scenarios
from hpvjax.study.settings import Value
from hpvjax.study.study import Study
from hpvjax.study.vaccines import Vaccine
from hpvjax.study.wording import parameters_in_words

# A posterior that keeps this much of its prior's interquartile range has learnt next to nothing.
_UNNARROWED = 0.85
_FEWEST_DRAWS = 100  # to tell that
_QUARTILES = np.array([0.25, 0.75])
_IDLE = ("age_factor", 1), ("unlike_", 0)  # the values at which such parameters do nothing


def untested(study: Study, scenarios: Scenarios, values: np.ndarray) -> list[str]:
    """Return the lines that go beside every forecast. `values` are the posterior's draws."""
    assumed = "; ".join(_assumed(study, list(scenarios), is_fitted=True))
    lines = [f"This rests on assumptions that the data did not test: {assumed}."]
    if fixed := _fixed_names(study):
        lines.append(f"These fixed values must be right: {parameters_in_words(study, fixed)}.")
    if unnarrowed := _unnarrowed_names(study, values):
        lines.append(
            "The data barely narrowed these priors, so they must be right: "
            f"{parameters_in_words(study, unnarrowed)}."
        )
    return lines if _has_data_after_vaccination(study) else [*lines, record_in_words(study)]


def weightiest(study: Study, scenario: Scenario, *, is_fitted: bool) -> list[str]:
    """Return the assumptions, from the one that bears most directly on what a scenario averts."""
    lines = [f"Assumed: {x}." for x in _assumed(study, [scenario], is_fitted=is_fitted)]
    if scenario.vaccines:
        given = scenario.stages[-1].latest_vaccines
        lines[0] += f" In {scenario.name}, people get: {'; '.join(map(str, given))}."
    if is_fitted and scenario.vaccines and not _has_data_after_vaccination(study):
        lines[0] += f" {record_in_words(study)}"
    return lines


def not_fitted(draws: int) -> str:
    """Return the line that opens a forecast from a study's priors."""
    if draws == 1:
        return "No data were fitted. This is one run of the model, so it shows no uncertainty."
    return (
        f"No data were fitted. This rests on {draws:,} draws from the priors, so its intervals "
        "and chances say only what the priors allow."
    )


def assumed_without_fit(study: Study, scenarios: Scenarios) -> str:
    """Return the line that closes a forecast from a study's priors."""
    stated = "values and priors" if study.priors else "values"
    assumed = "; ".join(_assumed(study, list(scenarios), is_fitted=False))
    return (
        f"This rests on assumptions that no data tested: the study's {stated} are right; {assumed}."
    )


def _has_data_after_vaccination(study: Study) -> bool:
    if study.programme is None or not study.programme.deliveries:
        return False
    of_infection = study.data[study.data["measure"] != VACCINATED.name]
    return bool((periods_of(of_infection["year"])[:, 1] >= study.programme.first_dose).any())


def _assumed(study: Study, scenarios: list[Scenario], *, is_fitted: bool) -> list[str]:
    """Return clauses in order of how directly each scales what is averted.

    That order is a judgement: what is given and to whom, then the herd effect, then the rest.
    """
    vaccines = [vaccine for scenario in scenarios for vaccine in scenario.vaccines]
    clauses = [_of_vaccines(study, vaccines, is_fitted)] if vaccines else []
    screens = any(scenario.screens for scenario in scenarios)
    if screens:
        clauses.append(
            "tests find and treatments cure the shares that are stated, and those who never come "
            "to screening are at the same risk as those who do"
        )
    if any(scenario.own and scenario.own.changes for scenario in scenarios):
        clauses.append("each change in care or behaviour has the effect that is stated")
    if vaccines or screens:
        clauses.append("the programmes reach the shares that they state, in every year")
    if stratum := study.people.stratum:
        clauses.append(
            f"the share of people {with_and_without(stratum)[stratum.name]} follows its table and "
            f"stays as it is after {stratum.last_year}, and their added risk never changes"
        )
    if study.structure.activities > 1 and not study.is_estimated("activity_rates"):
        clauses.append(
            "people differ in their numbers of partners as much as is assumed, and for life, which "
            "decides how far the unvaccinated are protected too"
        )
    clauses.append("behaviour and care change only as stated, to the end of the forecast")
    clauses.append("partners are of the other sex")
    if study.people.demography:
        clauses.append(
            "the population grows as its demography says, while people mix as in "
            f"{study.people.population_year}"
        )
    if study.types:
        clauses.append("types neither help nor hinder each other")
    return clauses


def _of_vaccines(study: Study, vaccines: list[Vaccine], is_fitted: bool) -> str:
    efficacies = [x for vaccine in vaccines for x in vaccine.efficacies]
    are_free = all(isinstance(x, str) and study.is_estimated(x) for x in efficacies)
    is_tested = is_fitted and are_free and _has_data_after_vaccination(study)
    clauses = [] if is_tested else ["the vaccine has the stated efficacy"]
    wanes = [vaccine.duration is not None for vaccine in vaccines]
    if not all(wanes):
        clauses.append("protection lasts for life" + " unless stated" * any(wanes))
    if any(wanes):
        clauses.append("once protection begins to wane, it does so at a constant rate")
    return ", and ".join(clauses)


def _fixed_names(study: Study) -> list[str]:
    """Return the fixed parameters, but for any that does nothing or has a sentence of its own."""
    fixed = {name: x.value for name, x in study.parameters.items() if isinstance(x, Value)}
    idle = [x for x in fixed for stem, value in _IDLE if x.startswith(stem) and fixed[x] == value]
    skipped = {"activity_rates", "initial_infected", *study.noise_names, *idle}
    return [name for name in fixed if name not in skipped]


def _unnarrowed_names(study: Study, values: np.ndarray) -> list[str]:
    if len(values) < _FEWEST_DRAWS:
        return []
    levels = np.outer(_QUARTILES, np.ones(values.shape[1]))
    prior_range = np.ptp(study.prior_quantiles(levels), axis=0)
    kept = np.ptp(np.quantile(values, _QUARTILES, axis=0), axis=0) / prior_range
    return [
        name
        for name, share in study.name_values(kept).items()
        if np.all(share > _UNNARROWED) and name not in study.noise_names
    ]
