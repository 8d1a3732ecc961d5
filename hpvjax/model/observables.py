"""What can be measured in a state."""

import jax.numpy as jnp
import numpy as np
from jax import Array
from jaxtyping import Float

from hpvjax.model.dynamics import Model, State
from hpvjax.model.infection import INFECTED, SEROPOSITIVE
from hpvjax.model.structure import SEXES, Structure

MEASURES = ("incidence", "seroprevalence", "prevalence")
UNITS = {"incidence": "per 1000", "seroprevalence": "%", "prevalence": "%"}
SEXES_AND_BOTH = (*SEXES, "both")


def observe(model: Model, state: State) -> Float[Array, "measure sex activity age"]:
    """The `MEASURES` in each group, in their `UNITS`."""
    infected = state[INFECTED, 0].sum(axis=0)
    seropositive = state[SEROPOSITIVE, -1].sum(axis=0)
    return jnp.stack([1000 * model.rates.warts * infected, 100 * seropositive, 100 * infected])


def over_activity(
    structure: Structure, by_group: Float[Array, "*any activity age"]
) -> Float[Array, "*any age"]:
    return (by_group * np.asarray(structure.activity_shares)[:, None]).sum(axis=-2)


def with_totals(
    structure: Structure, rates: Float[np.ndarray, "*any sex age"]
) -> Float[np.ndarray, "*any sex+1 age+1"]:
    """Append the rate in both sexes together, and in all ages together."""
    rates = np.concatenate([rates, rates.mean(axis=-2, keepdims=True)], axis=-2)
    return np.concatenate([rates, (rates @ structure.age_shares)[..., None]], axis=-1)
