"""Checkpoints of earlier releases are read into the fields that have their meaning."""

import io
from collections import namedtuple
from pathlib import Path
from types import SimpleNamespace

import jax
import numpy as np
import pytest

from hpvjax.errors import InputError
from hpvjax.samplers.adaptive import PooledAdaptation
from hpvjax.samplers.chains import Chains, Trace
from hpvjax.samplers.chees import Chees
from hpvjax.samplers.metropolis import FixedProposal
from hpvjax.samplers.nuts import Nuts
from hpvjax.samplers.paper import SeparateAdaptation
from hpvjax.samplers.surrogate_hmc import SurrogateHmc
from hpvjax.storage.checkpoint import CHECKPOINT, pack, unpack

RUNS = Path(__file__).parents[1] / "runs_of_past_releases"
NUTS_CHECKPOINT = RUNS / "release-2-nuts" / CHECKPOINT


def blank(sampler, d=4):
    """Return the arrays of a run of two chains, which are all zero. Nothing is compiled."""

    def init(position):
        return sampler.init(position, position.sum(), lambda x: x.sum())

    shapes = jax.eval_shape(jax.vmap(init), np.zeros((2, d)))
    state = jax.tree.map(lambda x: np.zeros(x.shape, x.dtype), shapes)
    statistics = len(sampler.statistics)
    return {
        "chains": Chains(state, np.zeros((2, 2), np.uint32), np.zeros((2, statistics))),
        "draws": Trace(np.zeros((2, 0, d)), np.zeros((2, 0)), np.zeros((2, 0, statistics))),
    }


def arrays_in(content):
    with np.load(io.BytesIO(content), allow_pickle=False) as archive:
        return dict(archive)


def with_other_field_names(tree):
    if not isinstance(tree, tuple):
        return tree
    renamed = namedtuple("Renamed", [f"other_{name}" for name in tree._fields])
    return renamed(*map(with_other_field_names, tree))


def test_a_checkpoint_is_read_whatever_blackjax_calls_its_fields(tmp_path):
    arrays, progress = unpack(NUTS_CHECKPOINT, blank(Nuts()))
    (tmp_path / CHECKPOINT).write_bytes(pack(arrays, progress))
    renamed = blank(Nuts())
    state = renamed["chains"].state
    state = state._make(map(with_other_field_names, state))
    renamed["chains"] = renamed["chains"]._replace(state=state)
    again, _ = unpack(tmp_path / CHECKPOINT, renamed)
    np.testing.assert_equal(jax.tree.leaves(again), jax.tree.leaves(arrays))


def test_each_array_of_nuts_is_read_into_the_field_that_has_its_meaning():
    # The arrays are taken in order, so this fails if blackjax reorders its fields.
    state = unpack(NUTS_CHECKPOINT, blank(Nuts()))[0]["chains"].state
    saved = arrays_in(NUTS_CHECKPOINT.read_bytes())
    parts = {"chain": state.chain, "step_size": state.dual_averaging, "mass": state.mass_matrix}
    for path, array in jax.tree.leaves_with_path(parts):
        name = jax.tree_util.keystr(path, simple=True, separator=".")
        np.testing.assert_array_equal(array, saved[f"chains.state.{name}"], err_msg=name)


def test_the_first_releases_checkpoint_is_read_with_no_shear():
    path = RUNS / "format-1" / CHECKPOINT
    tuning = unpack(path, blank(PooledAdaptation(), d=17))[0]["chains"].state.tuning
    saved = arrays_in(path.read_bytes())
    np.testing.assert_array_equal(tuning.walk_scale, saved["chains.state.tuning.scale"])
    np.testing.assert_array_equal(tuning.global_share, saved["chains.state.tuning.leap_share"])
    assert not any(x.any() for x in tuning.transport.shear)


def test_the_third_releases_chains_go_on_with_a_surrogate_of_todays_shape():
    path = RUNS / "format-3" / CHECKPOINT
    surrogate = SimpleNamespace(example_size=7, blank=lambda: {"centre": np.zeros(7)})
    state = unpack(path, blank(SurrogateHmc(surrogate), d=2))[0]["chains"].state
    saved = arrays_in(path.read_bytes())
    np.testing.assert_array_equal(state.chain.position, saved["chains.state.chain.position"])
    assert state.learnt["centre"].shape == (2, 7) and state.examples.shape[-1] == 7
    assert not state.fitted_at.any()


@pytest.mark.parametrize("sampler", [FixedProposal(np.ones(4)), SeparateAdaptation(), Chees()])
def test_the_third_releases_keys_are_all_found(sampler, tmp_path):
    names = {
        FixedProposal: "position logdensity",
        SeparateAdaptation: "position logdensity mean cholesky count",
        Chees: "position logdensity gradient step_size slope tuning.centre tuning.root "
        "tuning.inverse_root tuning.longest tuning.step_size tuning.iteration",
    }[type(sampler)].split()
    keys = [f"chains.state.{name}" for name in names]
    keys += ["chains.key", "chains.totals", "draws.position", "draws.logdensity", "draws.totals"]
    np.savez(tmp_path / CHECKPOINT, progress="{}", **{key: k for k, key in enumerate(keys)})
    arrays, _ = unpack(tmp_path / CHECKPOINT, blank(sampler))
    assert jax.tree.leaves(arrays) == list(range(len(keys)))


def test_no_option_is_stored_as_an_array_by_a_numpy_whose_savez_has_none(monkeypatch):
    # In NumPy 2.1, every keyword of `savez` names an array.
    keywords = {}
    monkeypatch.setattr(np, "savez", lambda file, **arrays: keywords.update(arrays))
    pack(blank(SeparateAdaptation()), {})
    assert "progress" in keywords and "allow_pickle" not in keywords


def test_a_checkpoint_that_lacks_an_array_is_called_damaged(tmp_path):
    arrays = arrays_in(pack(blank(SeparateAdaptation()), {}))
    del arrays["chains.state.mean"]
    np.savez(tmp_path / CHECKPOINT, **arrays)
    with pytest.raises(InputError, match=r"is damaged.*chains\.state\.mean"):
        unpack(tmp_path / CHECKPOINT, blank(SeparateAdaptation()))
