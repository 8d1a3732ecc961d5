"""A checkpoint's keys are a file format, whatever the fields of a sampler's state are called."""

import io
from collections import namedtuple
from pathlib import Path

import jax
import numpy as np
import pytest

from hpvjax.errors import InputError
from hpvjax.samplers.adaptive import PooledAdaptation
from hpvjax.samplers.chains import Chains, Draws, Run
from hpvjax.samplers.metropolis import FixedProposal
from hpvjax.samplers.nuts import Nuts
from hpvjax.samplers.paper import SeparateAdaptation
from hpvjax.storage.checkpoint import CHECKPOINT, pack, unpack

RUNS = Path(__file__).parents[1] / "runs_of_past_releases"
NUTS_CHECKPOINT = RUNS / "release-2-nuts" / CHECKPOINT


def blank_run(sampler, d=4):
    """Return a run of two chains in which every array is zero. Nothing is compiled."""

    def init(position):
        return sampler.init(position, position.sum(), lambda x: x.sum())

    shapes = jax.eval_shape(jax.vmap(init), np.zeros((2, d)))
    state = jax.tree.map(lambda x: np.zeros(x.shape, x.dtype), shapes)
    statistics = len(sampler.statistics)
    chains = Chains(state, np.zeros((2, 2), np.uint32), np.zeros((2, statistics)))
    draws = Draws(np.zeros((2, 0, d)), np.zeros((2, 0)), np.zeros((2, 0, statistics)))
    return Run(chains, np.zeros(1), draws, capacity=64)


def arrays_in(content):
    with np.load(io.BytesIO(content), allow_pickle=False) as archive:
        return dict(archive)


def with_other_field_names(tree):
    if not isinstance(tree, tuple):
        return tree
    renamed = namedtuple("Renamed", [f"other_{name}" for name in tree._fields])
    return renamed(*map(with_other_field_names, tree))


@pytest.mark.parametrize("rename", [lambda x: x, with_other_field_names], ids=["same", "renamed"])
def test_a_released_checkpoint_is_read_and_written_whatever_blackjax_calls_its_fields(rename):
    fresh = blank_run(Nuts())
    state = fresh.chains.state
    fresh.chains = fresh.chains._replace(state=state._make(map(rename, state)))
    run, seconds = unpack(NUTS_CHECKPOINT, Nuts(), fresh)
    written = arrays_in(pack(Nuts(), run, seconds))
    np.testing.assert_equal(written, arrays_in(NUTS_CHECKPOINT.read_bytes()))


def test_each_array_of_nuts_is_read_into_the_field_that_has_its_meaning():
    # The arrays are taken in order, so this fails if blackjax reorders its fields.
    run, _ = unpack(NUTS_CHECKPOINT, Nuts(), blank_run(Nuts()))
    saved = arrays_in(NUTS_CHECKPOINT.read_bytes())
    state = run.chains.state
    parts = {"chain": state.chain, "step_size": state.dual_averaging, "mass": state.mass_matrix}
    for path, array in jax.tree.leaves_with_path(parts):
        name = jax.tree_util.keystr(path, simple=True, separator=".")
        np.testing.assert_array_equal(array, saved[f"chains.state.{name}"], err_msg=name)


def test_the_first_releases_checkpoint_is_read_with_no_shear():
    path = RUNS / "format-1" / CHECKPOINT
    sampler = PooledAdaptation()
    run, seconds = unpack(path, sampler, blank_run(sampler, d=17))
    saved = arrays_in(path.read_bytes())
    tuning = run.chains.state.tuning
    np.testing.assert_array_equal(tuning.walk_scale, saved["chains.state.tuning.scale"])
    np.testing.assert_array_equal(tuning.global_share, saved["chains.state.tuning.leap_share"])

    written = arrays_in(pack(sampler, run, seconds))
    for name in ("along", "across", "single", "paired"):
        assert not written.pop(f"chains.state.tuning.transport.shear.{name}").any()
    np.testing.assert_equal(written, saved)


@pytest.mark.parametrize(
    "sampler, names",
    [
        (FixedProposal(np.ones(4)), ["position", "logdensity"]),
        (SeparateAdaptation(), ["position", "logdensity", "mean", "cholesky", "count"]),
    ],
    ids=["metropolis", "paper"],
)
def test_a_checkpoint_has_the_released_keys_and_no_others(sampler, names):
    expected = {f"chains.state.{name}" for name in names}
    expected |= {"progress", "chains.key", "chains.totals"}
    expected |= {"draws.position", "draws.logdensity", "draws.totals"}
    assert set(arrays_in(pack(sampler, blank_run(sampler), {}))) == expected


def test_no_option_is_stored_as_an_array_by_a_numpy_whose_savez_has_none(monkeypatch):
    # In NumPy 2.1, every keyword of `savez` names an array.
    keywords = {}
    monkeypatch.setattr(np, "savez", lambda file, **arrays: keywords.update(arrays))
    sampler = SeparateAdaptation()
    pack(sampler, blank_run(sampler), {})
    assert "progress" in keywords and "allow_pickle" not in keywords


def test_a_sampler_that_leaves_an_array_unnamed_cannot_be_saved():
    class Forgetful(FixedProposal):
        def stored(self, state):
            return {"position": state.position}

    sampler = Forgetful(np.ones(4))
    with pytest.raises(TypeError, match="must name each array"):
        pack(sampler, blank_run(sampler), {})


def test_a_checkpoint_that_lacks_an_array_is_called_damaged(tmp_path):
    sampler = SeparateAdaptation()
    arrays = arrays_in(pack(sampler, blank_run(sampler), {}))
    del arrays["chains.state.mean"]
    np.savez(tmp_path / CHECKPOINT, **arrays)
    with pytest.raises(InputError, match=r"is damaged.*chains\.state\.mean"):
        unpack(tmp_path / CHECKPOINT, sampler, blank_run(sampler))
