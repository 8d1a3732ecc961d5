import jax
import jax.numpy as jnp
import numpy as np
import pytest

from hpvjax.runtime.devices import DeviceMap
from hpvjax.samplers.adaptive import PooledAdaptation
from hpvjax.samplers.chains import Runner
from hpvjax.samplers.paper import SeparateAdaptation


def density(x, centre):
    return jnp.where(x[0] > centre[0] + 2, jnp.nan, -0.5 * jnp.sum((x - centre) ** 2))


def advance(runner, blocks, capacity=64):
    run = runner.start(
        np.random.default_rng(0), np.zeros((3, 2)), -np.ones(3), np.ones(2), capacity
    )
    for end in np.cumsum(blocks):
        while run.iteration < end:
            runner.advance([run], end - run.iteration)
    return run


@pytest.fixture(scope="module", params=[PooledAdaptation, SeparateAdaptation])
def runner(request):
    return Runner(request.param(), density, chains=3)


def test_draws_do_not_depend_on_where_blocks_end(runner):
    whole, parts = advance(runner, [1000]), advance(runner, [10, 20, 1, 333, 636])
    jax.tree.map(
        np.testing.assert_array_equal, (whole.draws, whole.chains), (parts.draws, parts.chains)
    )


def test_thinning_keeps_every_nth_draw_in_bounded_memory():
    runner = Runner(SeparateAdaptation(), density, chains=3)
    full, thinned = advance(runner, [1000], capacity=2000), advance(runner, [1000])
    assert thinned.thin == 16
    np.testing.assert_array_equal(thinned.draws.position, full.draws.position[:, 15::16])


def test_failures_are_counted_and_rejected(runner):
    run = advance(runner, [3000], capacity=4000)
    assert run.chains.totals[:, 1].min() > 0
    assert run.draws.position[..., 0].max() <= 3


@pytest.mark.parametrize("count", [1, 3, 11])
def test_any_number_of_members_spreads_over_the_devices(count):
    result = DeviceMap(lambda x, shift: 2 * x + shift, 3)(np.arange(count), np.int64(1))
    np.testing.assert_array_equal(result, 2 * np.arange(count) + 1)


def test_random_walk_and_independence_proposals_together_keep_a_skewed_density():
    runner = Runner(PooledAdaptation(), lambda x, _: jnp.sum(x - jnp.exp(x)), chains=32)
    run = runner.start(
        np.random.default_rng(0), np.zeros((32, 3)), np.full(32, -3.0), np.ones(1), 1024
    )
    while run.iteration < 8000:
        runner.advance([run], 8000)
    assert run.chains.totals[:, 3].mean() > 2000
    exponential = np.exp(run.since(2000).position)
    levels = np.array([0.01, 0.1, 0.5, 0.9, 0.99])
    below = [np.mean(exponential < x) for x in -np.log1p(-levels)]
    np.testing.assert_allclose(below, levels, atol=0.006)


@pytest.mark.filterwarnings("error")
def test_chains_on_an_improper_density_stay_finite():
    runner = Runner(PooledAdaptation(), lambda x, _: -0.5 * x[0] ** 2 - 1, chains=3)
    run = advance(runner, [20_000])
    assert np.isfinite(run.draws.position).all() and np.abs(run.draws.position).max() > 1e6
