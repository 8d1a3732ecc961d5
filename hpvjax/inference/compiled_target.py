"""The compiled programs that a calibration needs besides its sampler."""

from collections import OrderedDict
from concurrent.futures import Future
from typing import Any

import numpy as np
from jax import Array
from jaxtyping import Float

from hpvjax.errors import InputError
from hpvjax.inference.target import Evaluation, Target
from hpvjax.runtime.devices import DeviceMap, on_cpu

_DIFFERENCE = 1e-4
_LEAST_MEAN = 1e-12
_MOST_REMEMBERED = 16_384
Draws = Float[np.ndarray, "draw column"]


class CompiledTarget:
    """A target's functions for batches of draws, called from NumPy.

    Each compiles when it is first called, and then serves any number of draws. The programs take
    padded data, so that studies with similar numbers of rows share them.
    """

    def __init__(self, target: Target) -> None:
        self.target = target
        self.padded = target.padded()
        self.pad = self.padded.forward.design.pad_rows
        self.to_values = target.prior.to_values
        # A round is padded, so where each draw is costly, a large one would waste small batches.
        size = (8 if on_cpu() else 64) if target.is_expensive else 256
        self.evaluate = DeviceMap(self.padded.evaluate, size, vectorise=target.is_vectorised)
        self._solved: OrderedDict[tuple, Any] = OrderedDict()
        self._last_data: tuple[bytes, Any] = b"", None
        r0 = target.study.parameter_map.reproduction_numbers
        self.reproduction_numbers = DeviceMap(r0, 100, vectorise=False, compile_quickly=True)
        self.densities_given = DeviceMap(self.padded.density_given, 128)
        self.gradient = DeviceMap(self.padded.value_and_gradient, 1, vectorise=False)

    def from_values(self, values: Draws) -> tuple[Draws, np.ndarray]:
        """Return the draws' positions, and their log priors with the Jacobian."""
        prior = self.target.prior
        positions = prior.to_position(values)
        return positions, prior.log_density(values) + prior.log_jacobian(positions)

    def evaluations(self, values: Draws, observed: np.ndarray) -> Evaluation:
        """Evaluate the model at each draw. The rates, which are large, are left out."""
        rows = len(self.target.observed)
        padded = self.evaluate(values, self._on_devices(observed), fetch=lambda x: x[:3])
        sizes = rows, len(self.target.design.row), rows
        trimmed = [x[:, :size] for x, size in zip(padded, sizes, strict=True)]
        return Evaluation._make([*trimmed, None])

    def rates(self, values: Draws) -> np.ndarray:
        """Return the `rates` of each draw's evaluation."""
        data = self._on_devices(self.target.observed)
        return self.evaluate(values, data, fetch=lambda x: x.rates)

    def _on_devices(self, observed: np.ndarray) -> Array:
        """Return padded observations. The last are kept, as chains ask for them at every step."""
        key, data = self._last_data
        if key != observed.tobytes():
            data = self.evaluate.share(self.pad(observed))
            self._last_data = observed.tobytes(), data
        return data

    def remembered(self, values: Draws, observed: np.ndarray) -> Evaluation:
        """Return `evaluations`, but look up any costly draw that was solved lately.

        So a fit does not solve its draws a second time, nor a rejection's repeat at all.
        """
        if not self.target.is_expensive:
            return self.evaluations(values, observed)
        data = hash(observed[: len(self.target.observed)].tobytes())
        keys = [(data, draw.tobytes()) for draw in values]
        found: dict[tuple, Any] = {key: self._solved.get(key) for key in keys}
        new = {key: place for place, key in enumerate(keys) if found[key] is None}
        if new:
            solved = self.evaluations(values[list(new.values())], observed)
            found.update(zip(new, zip(*solved[:3], strict=True), strict=True))
            self._solved.update(found)
            while len(self._solved) > _MOST_REMEMBERED:
                self._solved.popitem(last=False)
        by_field = zip(*(found[key] for key in keys), strict=True)
        return Evaluation._make([*map(np.stack, by_field), None])

    def densities_and_log_means(
        self, positions: Draws, observed: np.ndarray
    ) -> tuple[np.ndarray, Float[np.ndarray, "draw mean"]]:
        """Return `densities`, and the log of the model's mean in each row and denominator."""
        prior, design = self.target.prior, self.target.design
        values = self.to_values(positions)
        solved = self.remembered(values, observed)
        log_prior = prior.unconstrained_density(positions)
        means = np.zeros((len(values), self.padded.forward.design.means))
        means[:, : design.means] = design.sum_by_row(solved.terms * design.share_of_row)
        return solved.log_likelihood.sum(axis=1) + log_prior, np.log(np.maximum(means, _LEAST_MEAN))

    def densities(self, positions: Draws, observed: np.ndarray) -> np.ndarray:
        """Return the log density at each position, with the Jacobian."""
        return self.densities_and_log_means(positions, observed)[0]

    def value_and_gradient(self, position: np.ndarray) -> tuple[float, np.ndarray]:
        """Return the log density at one position, and its gradient.

        Where the density is smooth, central differences take less time than compiling a gradient.
        """
        observed = self.target.observed
        if not self.target.is_vectorised:
            value, gradient = self.gradient(position[None], self.pad(observed))
            return value[0], gradient[0]
        d = len(position)
        shifts = _DIFFERENCE * np.eye(d)
        densities = self.densities(position + np.vstack([np.zeros(d), shifts, -shifts]), observed)
        here, up, down = np.split(densities, [1, 1 + d])
        with np.errstate(invalid="ignore"):
            return here[0], (up - down) / (2 * _DIFFERENCE)

    def compile_evaluations(self) -> Future:
        return self.evaluate.compile(self.target.prior.median[None], self.pad(self.target.observed))

    def starts(
        self,
        rng: np.random.Generator,
        count: int,
        observed: np.ndarray,
        batch: int = 0,
        rounds: int = 100,
    ) -> tuple[Draws, np.ndarray, int]:
        """Return draws from the prior that have a density, their log likelihoods, and the tries.

        They are tried in at most so many rounds, by default of over twice their number.
        """
        study = self.target.study
        values, log_likelihood = np.empty((0, self.target.dimension)), np.empty(0)
        for _ in range(rounds):
            more = study.draw_from_prior(rng, batch or 2 * count + 16)
            reached = self.evaluations(more, observed).log_likelihood.sum(axis=1)
            reached[~np.isfinite(self.from_values(more)[1])] = np.nan  # rounded onto a bound
            values, log_likelihood = np.vstack([values, more]), np.append(log_likelihood, reached)
            kept = np.flatnonzero(np.isfinite(log_likelihood))[:count]
            if len(kept) == count:
                return values[kept], log_likelihood[kept], int(kept[-1]) + 1
        raise InputError(
            f"Only {len(kept)} of {len(values):,} draws from the priors of '{study.name}' give the "
            f"data any probability, and the sampler needs {count} starts. Usually the infection "
            "dies out under the rest: widen the prior of TR."
        )
