"""Simulate data sets whose true parameters are known."""

import itertools
from dataclasses import replace

import numpy as np
import pandas as pd

from hpvjax.errors import InputError
from hpvjax.inference.design import Design
from hpvjax.inference.likelihoods import IntervalsLikelihood
from hpvjax.inference.programs import Programs
from hpvjax.model.structure import SEXES, Structure
from hpvjax.study.loading import load_study
from hpvjax.study.study import Study

PAPER_TRUTH = {
    "TRm": 0.9, "TRf": 0.9, "WIPm": 0.95, "WIPf": 0.85, "DWTm": 0.15, "DWTf": 0.3, "DAIm": 3.2,
    "DAIf": 3.4, "PSCm": 0.5, "PSCf": 0.6, "sigma": 5.0, "A_Y": 2.0, "EPSa": 0.5, "EPSr": 0.5,
}  # fmt: skip
_TRIES = 200


def paper_study() -> Study:
    """Both measures by sex and age, every ten years for 120, under the priors of `hpv6`."""
    rows = itertools.product(
        ("incidence", "seroprevalence"), SEXES, Structure().age_labels, range(10, 121, 10)
    )
    layout = pd.DataFrame(rows, columns=["measure", "sex", "age", "time"]).assign(value=5.0)
    return load_study("hpv6", data=layout, name="synthetic")


def for_simulation(study: Study) -> Study:
    """The study's design, changed so that simulated data follow its likelihood exactly."""
    data, structure = study.data, study.structure
    design = Design.of(data, structure)
    if study.likelihood == "paper":
        # One independent value for each age group. Repeating one would understate the noise.
        edges = np.array(structure.age_edges, float)
        data = data.iloc[design.row].assign(
            age=np.array(structure.age_labels)[design.age],
            age_low=edges[design.age],
            age_high=edges[design.age + 1],
            lower=np.nan,
            upper=np.nan,
        )
        data = data.drop_duplicates(["measure", "sex", "age", "time", "activity"])
    else:
        trials, is_share = IntervalsLikelihood(design, data).trials, data["measure"] != "incidence"
        data = data.assign(tested=np.where(is_share, np.maximum(trials.round(), 1), np.nan))
        data.loc[is_share, ["lower", "upper"]] = np.nan
    return replace(study, data=data.assign(simulated=True).reset_index(drop=True), description="")


def with_values(study: Study, values: np.ndarray) -> Study:
    """The study with these observations, each as precise as the one that it replaces."""
    data = study.data
    moved = {end: data[end] + values - data["value"] for end in ("lower", "upper")}
    cases = (values * data["person_years"] / 1000).round().clip(lower=0)
    return replace(study, data=data.assign(value=values, cases=cases, **moved))


def simulate_dataset(
    programs: Programs, rng: np.random.Generator, truth: np.ndarray | None
) -> tuple[np.ndarray, np.ndarray]:
    """A truth and its observations.

    A truth from the prior is redrawn where the likelihood can give no data, as at R0 <= 1 under
    `paper`. The posterior leaves out the same region, so the ranks stay uniform.
    """
    target, study = programs.target, programs.target.study
    needs_infection = (study.likelihood == "paper") & (target.design.measure != 0)
    for _ in range(_TRIES):
        values = study.draw_from_prior(rng, 1) if truth is None else truth[None]
        terms = programs.evaluations(values, target.observed).terms
        if np.isfinite(terms).all() and np.all(terms[0, needs_infection] > 0):
            observed = target.likelihood.simulate(rng, terms, study.noise_parameters(values))[0]
            if study.likelihood == "paper":
                is_share = (study.data["measure"] != "incidence").to_numpy()
                observed[is_share] = np.clip(observed[is_share], 1e-300, 100 - 1e-12)
            return values[0], observed
    raise InputError(
        "No data can be simulated: the infection dies out at the truth, or at nearly every draw "
        "from the prior, and the likelihood 'paper' needs a seroprevalence above 0."
    )
