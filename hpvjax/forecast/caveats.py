"""What a forecast's intervals do not hold: the assumptions that no data tested."""

import numpy as np
from jaxtyping import Bool, Float

from hpvjax.likelihoods.rows import periods_of
from hpvjax.model.history import VACCINATED
from hpvjax.study.scenario import Scenario
from hpvjax.study.scenarios import Scenarios
from hpvjax.study.settings import Value
from hpvjax.study.study import Study
from hpvjax.study.vaccines import Vaccine

FELL_SHORT = (
    "No data here are from after vaccination. Forecasts from such data have fallen short of what "
    "happened: in Australia, they understated the fall in warts by over 10 points."
)
# A posterior that keeps this much of its prior's interquartile range has learnt next to nothing.
_UNNARROWED = 0.85
_FEWEST_DRAWS = 100  # to tell that
_QUARTILES = np.array([0.25, 0.75])


def untested(study: Study, scenarios: Scenarios, values: np.ndarray) -> list[str]:
    """The lines that go beside every forecast. `values` are the posterior's draws."""
    assumptions = [*_of_vaccines(study, scenarios, is_fitted=True), *_of_people(study)]
    fixed = _fixed_names(study)
    if fixed:
        assumptions.append(f"the fixed values of {', '.join(fixed)} are right")
    unnarrowed = _unnarrowed_names(study, values)
    if unnarrowed:
        assumptions.append(
            f"the priors of {', '.join(unnarrowed)}, which the data barely narrowed, are right"
        )
    lines = [f"This rests on assumptions that the data did not test: {'; '.join(assumptions)}."]
    return lines if _has_data_after_vaccination(study) else [*lines, FELL_SHORT]


def not_fitted(draws: int) -> str:
    """The line that opens a forecast from a study's priors."""
    if draws == 1:
        return "No data were fitted. This is one run of the model, so it shows no uncertainty."
    return (
        f"No data were fitted. This rests on {draws:,} draws from the priors, so its intervals "
        "and chances say only what the priors allow."
    )


def assumed_without_fit(study: Study, scenarios: Scenarios) -> str:
    """The line that closes it."""
    stated = "values and priors" if study.priors else "values"
    assumptions = [
        f"the study's {stated} are right",
        *_of_vaccines(study, scenarios, is_fitted=False),
        *_of_people(study),
    ]
    return f"This rests on assumptions that no data tested: {'; '.join(assumptions)}."


def rebounds(carriers: Float[np.ndarray, "year batch draw"]) -> Bool[np.ndarray, " draw"]:
    """Whether the infection returns after less than one person was left with it."""
    had_gone = np.logical_or.accumulate(carriers < 1, axis=0)
    return np.asarray((had_gone & (carriers >= 1)).any(axis=(0, 1)))


def of_rebounds(study: Study, scenario: Scenario, returns: np.ndarray) -> list[str]:
    if not returns.any():
        return []
    return [
        f"{scenario.name}: in {returns.sum():,} of {len(returns):,} draws the infection returns "
        f"from less than one person in {study.population.people.sum():,.0f}. The model has no "
        "chance extinction. In life it would return only if it were brought in again."
    ]


def _has_data_after_vaccination(study: Study) -> bool:
    if study.programme is None or not study.programme.deliveries:
        return False
    of_infection = study.data[study.data["measure"] != VACCINATED.name]
    return bool((periods_of(of_infection["year"])[:, 1] >= study.programme.first_dose).any())


def _of_vaccines(study: Study, scenarios: Scenarios, *, is_fitted: bool) -> list[str]:
    vaccines = dict.fromkeys(vaccine for scenario in scenarios for vaccine in scenario.vaccines)
    if not vaccines:
        return []
    assumptions = ["the programmes reach the shares that they state"]
    if not is_fitted or not all(_is_estimated(study, vaccine) for vaccine in vaccines):
        assumptions.append("the vaccine has the stated efficacy")
    if any(vaccine.duration is None for vaccine in vaccines):
        assumptions.append("protection lasts for life")
    if any(vaccine.duration is not None for vaccine in vaccines):
        assumptions.append("protection that wanes does so at a constant rate")
    return assumptions


def _is_estimated(study: Study, vaccine: Vaccine) -> bool:
    is_free = [isinstance(x, str) and study.is_estimated(x) for x in vaccine.efficacies]
    return all(is_free) and _has_data_after_vaccination(study)


def _of_people(study: Study) -> list[str]:
    assumptions = ["partners are of the other sex, and behaviour changes only as stated"]
    if study.people.demography:
        assumptions.append(
            "the population grows as its demography says, while people mix as in "
            f"{study.people.population_year}"
        )
    if study.types:
        assumptions.append("types neither help nor hinder each other")
    if study.structure.activities > 1 and not study.is_estimated("activity_rates"):
        assumptions.append(
            "people differ in their numbers of partners as much as activity_rates says, and for "
            "life, which decides the herd effect"
        )
    return assumptions


def _fixed_names(study: Study) -> list[str]:
    """Of the model's parameters, without those that do nothing or have a sentence of their own."""
    skipped = {"activity_rates", "initial_infected", *study.noise_names}
    return [
        name
        for name, parameter in study.parameters.items()
        if isinstance(parameter, Value) and name not in skipped and not _is_neutral(name, parameter)
    ]


def _is_neutral(name: str, parameter: Value) -> bool:
    if name.startswith("age_factor"):
        return parameter.value == 1
    return name.startswith("unlike_") and parameter.value == 0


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
