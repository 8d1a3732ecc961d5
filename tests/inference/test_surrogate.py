import numpy as np

import hpvjax
from hpvjax.inference.compiled_target import CompiledTarget
from hpvjax.inference.surrogate import Surrogate


def test_the_network_learns_the_density_despite_examples_in_which_the_infection_dies_out(australia):
    target = hpvjax.target(australia.study)
    compiled = CompiledTarget(target)
    surrogate = Surrogate(compiled)
    positions = target.prior.to_position(australia.values(2200))
    data = compiled.pad(target.observed)
    _, examples = surrogate.solve(positions[:2000], data)
    examples[:40, target.dimension :] = np.log(1e-12)
    examples[40] = np.nan
    learnt = surrogate.learn(None, examples, data, np.random.default_rng(0))

    unseen = positions[2000:]
    approximate = np.array([surrogate.logdensity(learnt, x) for x in unseen[::10]])
    true = compiled.densities(unseen[::10], target.observed)
    # Only differences guide a trajectory.
    assert np.std(approximate - true) < 0.2 * true.std()
