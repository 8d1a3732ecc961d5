"""Simulate data sets whose true parameters are known."""

import itertools
from dataclasses import replace
from functools import partial

import jax
import numpy as np
import pandas as pd
from jax import Array

from hpvjax.errors import InputError
from hpvjax.inference.compiled_target import CompiledTarget
from hpvjax.inference.target import Target
from hpvjax.model.measures import reported_compartments
from hpvjax.model.sexes import as_state
from hpvjax.model.structure import SEXES, Structure
from hpvjax.runtime.devices import DeviceMap
from hpvjax.runtime.tracing import Traceable
from hpvjax.study.files.loading import load_study
from hpvjax.study.study import Study

PAPER_TRUTH = {
    "TRm": 0.9, "TRf": 0.9, "WIPm": 0.95, "WIPf": 0.85, "DWTm": 0.15, "DWTf": 0.3, "DAIm": 3.2,
    "DAIf": 3.4, "PSCm": 0.5, "PSCf": 0.6, "sigma": 5.0, "A_Y": 2.0, "EPSa": 0.5, "EPSr": 0.5,
}  # fmt: skip
_MOST_TRIES = 200


def paper_study() -> Study:
    """Return the paper's synthetic study, with placeholders for the values to be simulated.

    It has the priors of `hpv6`, and both measures by sex and age, every ten years for 120.
    """
    rows = itertools.product(
        ("incidence", "seroprevalence"), SEXES, Structure().age_labels, range(10, 121, 10)
    )
    layout = pd.DataFrame(rows, columns=["measure", "sex", "age", "time"])
    layout = layout.assign(value=5.0, simulated=True)
    return load_study("hpv6", data=layout, name="synthetic")


def for_simulation(study: Study) -> Study:
    """Return the study, changed so that simulated data follow its likelihood exactly."""
    data = study.build_likelihood().for_simulation()
    return replace(study, data=data.assign(simulated=True).reset_index(drop=True), description="")


def with_values(study: Study, values: np.ndarray) -> Study:
    """Return the study with these observations, each as precise as the one that it replaces."""
    return replace(study, data=study.build_likelihood().with_values(values))


def simulate_dataset(
    compiled: CompiledTarget, rng: np.random.Generator, truth: np.ndarray | None
) -> tuple[np.ndarray, np.ndarray]:
    """Return a truth, which is drawn from the prior if none is given, and its observations.

    A truth from the prior is redrawn where the likelihood can give no data, as at R0 <= 1 under
    `paper`. The posterior leaves out the same region, so the ranks stay uniform.
    """
    target = compiled.target
    study = target.study
    for _ in range(_MOST_TRIES):
        values = study.draw_from_prior(rng, 1) if truth is None else truth[None]
        terms = compiled.evaluations(values, target.observed).terms
        observed = target.likelihood.dataset(rng, terms, study.noise_parameters(values))
        if observed is not None:
            return values[0], observed
    raise InputError(
        "No data can be simulated: the infection dies out at the truth, or at nearly every draw "
        "from the prior, and the likelihood needs a share above 0."
    )


def trajectories(target: Target, values: np.ndarray) -> np.ndarray | None:
    """Return the people in each [draw, year, compartment, sex], or None if no row has a time.

    With `[types]` there is one more axis after the draw, for one type of each group.
    """
    last_time = target.study.data["time"].max()
    if np.isnan(last_time):
        return None
    people = DeviceMap(_Trajectories(target, last_time).people, 16, vectorise=False)(values)
    return people if target.study.types else people[:, 0]


class _Trajectories(Traceable):
    """The yearly size of each compartment, as a program that is cached."""

    traced = ("_parameter_map",)
    static = ("_solver", "_times")

    def __init__(self, target: Target, last_time: float) -> None:
        self._parameter_map = target.forward.parameter_map
        self._solver = target.solver
        self._times = np.arange(np.ceil(last_time) + 1)

    def people(self, values: Array) -> Array:
        course = self._parameter_map.course(values, self._solver, times=self._times)
        history = course.declaration.history
        states = jax.vmap(jax.vmap(partial(as_state, history)))(course.before.end)
        sizes = course.models[0].population.sizes
        people = jax.vmap(partial(reported_compartments, history))(states) * sizes
        return people.sum(axis=(3, -2, -1))  # over status, activity and age
