"""Log densities of counts, with a relative error δ beyond sampling. None stands for δ = 0.

They are written with gamma functions, since an effective sample size is no whole number.
"""

import jax.numpy as jnp
from jax import Array
from jax.scipy.special import gammaln, xlog1py, xlogy

from hpvjax.runtime.arrays import Numbers

_LARGE = 1e3
_LEAST_VARIANCE = 1e-30


def normal(observed: Array, mean: Array, variance: Numbers) -> Array:
    return -0.5 * (jnp.log(2 * jnp.pi * variance) + (observed - mean) ** 2 / variance)


def negative_binomial(count: Array, mean: Array, delta: Array | None) -> Array:
    """With the variance mean + δ² mean²."""
    shared = xlogy(count, mean) - gammaln(count + 1)
    if delta is None:
        return shared - mean
    shape = 1 / jnp.maximum(delta**2, _LEAST_VARIANCE)
    return shared + _rising(shape, count) - (shape + count) * jnp.log1p(mean / shape)


def beta_binomial(yes: Array, trials: Numbers, chance: Array, delta: Array | None) -> Array:
    """With a = 1 / δ² and b = (1 / chance - 1) / δ²."""
    no = trials - yes
    binomial = gammaln(trials + 1) - gammaln(yes + 1) - gammaln(no + 1)
    binomial += xlogy(yes, chance) + xlog1py(no, -chance)
    if delta is None:
        return binomial
    a = 1 / jnp.maximum(delta**2, _LEAST_VARIANCE)
    b = a * (1 / jnp.clip(chance, 1e-15, 1 - jnp.finfo(chance.dtype).eps) - 1)
    return binomial + _rising(a, yes) + _rising(b, no) - _rising(a + b, trials)


def _rising(x: Array, k: Numbers) -> Array:
    """log(Γ(x + k) / Γ(x) / xᵏ). For a large x, where terms cancel, by Stirling's series."""
    small, large = jnp.minimum(x, _LARGE), jnp.maximum(x, _LARGE)
    exact = gammaln(small + k) - gammaln(small) - k * jnp.log(small)
    series = (large + k - 0.5) * jnp.log1p(k / large) - k + (1 / (large + k) - 1 / large) / 12
    return jnp.where(x < _LARGE, exact, series)
