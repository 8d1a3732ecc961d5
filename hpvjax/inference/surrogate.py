"""A cheap surrogate of the posterior, in which a small neural network replaces the model's solve.

The network takes the logs of the parameters to the log of the model's mean in each row. That is
close to linear, except near the threshold at which a type dies out. So the network is a linear map
plus two hidden layers. The prior and the likelihood are kept as they are. The surrogate only guides
proposals, which the true density accepts or rejects.

Zhang, Shahbaba and Zhao (2017), "Hamiltonian Monte Carlo acceleration using surrogate functions
with random bases", Statistics and Computing. Training is by AdamW: Loshchilov and Hutter (2019),
"Decoupled weight decay regularization".
"""

from concurrent.futures import Future
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jaxtyping import Float

from hpvjax.inference.compiled_target import CompiledTarget
from hpvjax.runtime.arrays import Numbers, namespace
from hpvjax.runtime.devices import DeviceMap, take
from hpvjax.runtime.tracing import Traceable
from hpvjax.samplers.transport import Points

_WIDTH = 64  # of each hidden layer
_WIDTH_FOR_TYPES_IN_TIME = 128  # there it halves the error, and costs little beside the solves
_TRAINING_SET = 8192
_BATCH = 128
_STRIDE = 131  # between batches' first examples; a prime, so that the batches keep changing
_LEAST_STEPS = 2000  # of one training, which takes a step for each example
_LEARNING_RATE = 0.5  # over the width
_WEIGHT_DECAY = 400  # over the steps, since more examples need less of it
_LEAST_VARIANCE = 0.1  # of the inputs in any direction, where each one's own is 1
_CLIFF = 5.0  # in the log of a mean; where a type dies out, the fall is cut off at this
_NEGLIGIBLE_ERROR = 0.01  # in the log of a mean

# The network's inputs at a position, and then the true outputs.
Examples = Float[Numbers, "*example column+mean"]


class _Network(NamedTuple):
    """The weights, in float32, which is quicker. The last row of each matrix is the bias."""

    linear: Float[Numbers, "column+1 mean"]
    first: Float[Numbers, "column+1 width"]
    second: Float[Numbers, "width+1 width"]
    last: Float[Numbers, "width+1 mean"]

    def __call__(self, inputs: Array) -> Array:
        hidden = jax.nn.silu(_affine(self.first, inputs))
        hidden += jax.nn.silu(_affine(self.second, hidden))
        return _affine(self.linear, inputs) + _affine(self.last, hidden)

    def after(self, matrix: np.ndarray) -> "_Network":
        """Return the network that first multiplies its inputs by this matrix."""
        linear, first = (np.vstack([matrix @ x[:-1], x[-1]]).astype(np.float32) for x in self[:2])
        return self._replace(linear=linear, first=first)


def _affine(weights: Array, inputs: Array) -> Array:
    return inputs @ weights[:-1] + weights[-1]


class _Emulator(NamedTuple):
    """The network, the scales on which it works, and the data."""

    network: _Network
    centre: Float[Numbers, " column+mean"]
    spread: Float[Numbers, " column"]
    observed: Float[Numbers, " row"]


class Surrogate(Traceable):
    """Trains the network, and gives the log density that follows from it."""

    traced = ("_target",)
    static = ("_dimension", "_is_positive", "_rows", "_means", "_width", "example_size")

    def __init__(self, compiled: CompiledTarget) -> None:
        target = compiled.target
        has_types_in_time = len(target.study.types) > 1 and target.study.first_year is not None
        self._width = _WIDTH_FOR_TYPES_IN_TIME if has_types_in_time else _WIDTH
        self._compiled = compiled
        self._target = compiled.padded
        self._dimension = target.dimension
        self._is_positive = target.prior.low >= 0
        self._rows = len(compiled.pad(target.observed))
        self._means = self._target.forward.design.means
        self.example_size = self._dimension + self._means
        self._trainer = DeviceMap(_train, 1, vectorise=False)

    def blank(self) -> _Emulator:
        """Return arrays of the right shapes, to hold the place until a network is trained."""
        network, centre = self._untrained(np.random.default_rng(0)), np.zeros(self.example_size)
        return _Emulator(network, centre, np.ones(self._dimension), np.ones(self._rows))

    def compile(self) -> Future:
        examples = np.zeros((_TRAINING_SET, self.example_size), np.float32)
        return self._trainer.compile(take((self.blank().network, examples), None), np.int32(0))

    def solve(self, points: Points, data: np.ndarray) -> tuple[np.ndarray, Examples]:
        """Return the true log density at each point, and the example that its solve gives."""
        logdensities, log_means = self._compiled.densities_and_log_means(points, data)
        with np.errstate(divide="ignore"):  # a wild proposal can round a parameter to 0
            return logdensities, np.hstack([self._inputs(points), log_means])

    def learn(
        self, earlier: _Emulator | None, examples: Examples, data: Numbers, rng: np.random.Generator
    ) -> _Emulator:
        """Return the earlier network, or else a new one, trained on these examples."""
        d = self._dimension
        examples = examples[np.isfinite(examples).all(axis=1)].astype(float)
        if not len(examples):
            return (earlier or self.blank())._replace(observed=data)
        learnt = earlier or _Emulator(
            network=self._untrained(rng),
            centre=np.median(examples, axis=0),
            spread=examples[:, :d].std(axis=0) + 1e-12,
            observed=data,
        )
        chosen = np.resize(rng.permutation(len(examples)), _TRAINING_SET)
        scaled = examples[chosen] - learnt.centre
        scaled[:, :d] /= learnt.spread
        scaled[:, d:] = np.maximum(scaled[:, d:], np.median(scaled[:, d:], axis=0) - _CLIFF)
        steps = np.int32(np.clip(len(examples), _LEAST_STEPS, _TRAINING_SET))
        # Training sees uncorrelated inputs, or it would hardly learn the thinnest directions.
        variances, axes = np.linalg.eigh(np.atleast_2d(np.cov(scaled[:, :d].T)))
        whitening = axes / np.sqrt(variances + _LEAST_VARIANCE) @ axes.T
        scaled[:, :d] = scaled[:, :d] @ whitening
        network = learnt.network.after(np.linalg.inv(whitening))
        if earlier is None:
            inputs = np.column_stack([scaled[:, :d], np.ones(len(scaled))])
            linear = np.linalg.lstsq(inputs, scaled[:, d:])[0]
            network = network._replace(linear=linear.astype(np.float32))
        trained = self._trainer(take((network, scaled.astype(np.float32)), None), steps)
        return learnt._replace(network=take(trained, 0).after(whitening))

    def logdensity(self, learnt: _Emulator, position: Array) -> Array:
        """Return the log density at a position, with the network's means for the model's."""
        d = self._dimension
        inputs = (self._inputs(position) - learnt.centre[:d]) / learnt.spread
        log_means = learnt.centre[d:] + learnt.network(inputs.astype(jnp.float32))
        return self._target.density_given((position, log_means), learnt.observed)

    def _untrained(self, rng: np.random.Generator) -> _Network:
        """Return a network whose outputs are 0, and whose hidden layers start close to linear."""

        def weights(inputs: int, outputs: int, scale: float) -> np.ndarray:
            random = rng.normal(0, scale / np.sqrt(inputs), (inputs, outputs))
            return np.vstack([random, np.zeros(outputs)]).astype(np.float32)

        return _Network(
            linear=weights(self._dimension, self._means, 0),
            first=weights(self._dimension, self._width, 0.5),
            second=weights(self._width, self._width, 1),
            last=weights(self._width, self._means, 0),
        )

    def _inputs(self, position: Numbers) -> Numbers:
        """Return the parameters' logs. One that may be negative is not logged."""
        xp = namespace(position)
        values = self._target.prior.to_values(position)
        safe_values = xp.where(self._is_positive, values, 1)
        return xp.where(self._is_positive, xp.log(safe_values), values)


def _train(item: tuple[_Network, Examples], steps: Array) -> _Network:
    """Return the network after so many steps of training on the examples."""
    import optax  # slow to import, and needed only to compile

    network, examples = item
    d = len(network.linear) - 1
    first_rate = _LEARNING_RATE / network.first.shape[1]
    optimiser = optax.adamw(
        lambda step: (first_rate * (1 - step / steps)).astype(jnp.float32),
        b1=0.97,
        b2=0.99,
        weight_decay=(_WEIGHT_DECAY / steps).astype(jnp.float32),
        mask=lambda _: _Network(linear=False, first=True, second=True, last=True),
    )

    def loss(network: _Network, batch: Examples) -> Array:
        """Each example's error is not squared, so that a few wild ones cannot dominate."""
        errors = network(batch[:, :d]) - batch[:, d:]
        return jnp.sqrt((errors**2).mean(axis=1) + _NEGLIGIBLE_ERROR**2).mean()

    def update(step: Array, carry: tuple) -> tuple:
        network, state = carry
        first = step * _STRIDE % (_TRAINING_SET - _BATCH)
        batch = lax.dynamic_slice_in_dim(examples, first, _BATCH)
        changes, state = optimiser.update(jax.grad(loss)(network, batch), state, network)
        return optax.apply_updates(network, changes), state

    return lax.fori_loop(0, steps, update, (network, optimiser.init(network)))[0]
