"""What a survey would observe, given the true rates."""

import numpy as np
from jaxtyping import Float

from hpvjax.inference.design import Design
from hpvjax.inference.likelihoods import IntervalsLikelihood, paper_noise, tested_share
from hpvjax.study.study import Study

# In each sex and age group, where the study's own data give no size.
USUAL_TESTED = 500
USUAL_PERSON_YEARS = 10_000


def surveyed(
    rng: np.random.Generator,
    study: Study,
    values: Float[np.ndarray, "draw column"],
    measure: str,
    rates: Float[np.ndarray, "draw time sex age"],
) -> Float[np.ndarray, "draw time sex age"]:
    """Under `paper`, the fitted noise. Under `intervals`, a survey of the data's typical size."""
    is_incidence, seed = measure == "incidence", rng.integers(2**63)
    size = None if study.likelihood == "paper" else _typical_size(study, is_incidence)

    def survey(rates: np.ndarray) -> np.ndarray:
        rng = np.random.default_rng(seed)  # the same luck in every year, for smooth bands
        if size is None:
            return paper_noise(rng, rates, np.array(is_incidence), study.noise_parameters(values))
        if is_incidence:
            return 1000 * rng.poisson(rates * size / 1000) / size
        return tested_share(rng, rates, np.array(size))

    return np.stack([survey(year) for year in rates.swapaxes(0, 1)], axis=1)


def _typical_size(study: Study, is_incidence: bool) -> float:
    """The median person-years, or people tested, behind one sex and age group of the data."""
    data = study.data
    design = Design.of(data, study.structure)
    weights = IntervalsLikelihood(design, data)
    sizes = weights.trials
    if is_incidence:
        with np.errstate(all="ignore"):
            from_interval = data["value"] / weights.sd**2
        sizes = 1000 * np.where(weights.sd > 0, from_interval, weights.thousand_years)
    groups = np.bincount(design.row) * np.where(data["sex"] == "both", 2, 1)
    sizes = (sizes / groups)[((data["measure"] == "incidence") == is_incidence) & (sizes > 0)]
    usual = USUAL_PERSON_YEARS if is_incidence else USUAL_TESTED
    return float(np.median(sizes)) if len(sizes) else usual
