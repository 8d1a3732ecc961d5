import numpy as np

import hpvjax
from hpvjax.inference.compiled_target import CompiledTarget
from hpvjax.inference.surrogate import Surrogate


def test_the_network_learns_the_density_despite_examples_in_which_the_infection_dies_out(australia):
    target = hpvjax.target(australia.study)
    compiled = CompiledTarget(target)
    surrogate = Surrogate(compiled)
    positions = target.prior.to_position(australia.values(2200))
    examples = surrogate.examples_at(positions[:2000])
    examples[:40, target.dimension :] = np.log(1e-12)
    examples[40] = np.nan
    data = compiled.pad(target.observed)
    learnt = surrogate.learn(None, examples, data, np.random.default_rng(0))

    unseen = positions[2000:]
    approximate = np.array([surrogate.logdensity(learnt, x) for x in unseen[::10]])
    true = compiled.densities(unseen[::10], target.observed)
    # Only differences guide a trajectory.
    assert np.std(approximate - true) < 0.2 * true.std()

    # The chains' own examples must be of the same kind as the first ones.
    density, example = surrogate.solve(learnt, unseen[0])
    np.testing.assert_allclose(density, true[0])
    np.testing.assert_allclose(example, surrogate.examples_at(unseen[:1])[0], atol=1e-8)
