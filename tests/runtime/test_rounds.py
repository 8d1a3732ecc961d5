"""A batch is not padded far beyond its size, and what its members share is copied once."""

import os
from types import SimpleNamespace

import jax
import numpy as np

from hpvjax.cli.process import configure_jax
from hpvjax.runtime import compiling
from hpvjax.runtime.devices import DeviceMap


def test_a_large_round_is_cut_to_the_batch():
    double = DeviceMap(lambda x: 2 * x, 1000)
    for count, size in ((144, 144), (20, 144), (1200, 1000)):
        members = np.arange(count, dtype=float)
        np.testing.assert_array_equal(double(members), 2 * members)
        assert len(double.arguments(members, ())[0]) == size


def test_a_shared_argument_stays_on_the_devices():
    scaled = DeviceMap(lambda x, table: x * table["scale"].sum(), 4)
    table = {"scale": np.arange(3.0)}
    shared = scaled.share(table)
    assert scaled.arguments(np.ones(4), (shared,))[1][1]["scale"] is shared["scale"]
    for given in (table, shared):
        np.testing.assert_array_equal(scaled(np.ones(9), given), np.full(9, 3))


def test_products_in_float32_ask_for_full_precision():
    product = DeviceMap(lambda x, matrix: matrix @ x, 4)
    arguments = product.arguments(np.ones((4, 3), np.float32), (np.eye(3, dtype=np.float32),))
    lowered = jax.export.export(product.program, platforms=["cuda"])(*arguments).mlir_module()
    products = [line for line in lowered.splitlines() if "dot_general %" in line]
    assert products and all("HIGHEST" in line for line in products)


def test_a_command_takes_a_gpus_memory_only_as_it_needs_it(monkeypatch):
    monkeypatch.setattr(os, "environ", {})
    monkeypatch.setattr("hpvjax.runtime.devices.use_all_cores", lambda: None)
    configure_jax()
    assert os.environ["XLA_PYTHON_CLIENT_PREALLOCATE"] == "false"


def test_a_gpu_is_asked_to_add_in_a_fixed_order(monkeypatch):
    monkeypatch.setattr(compiling, "_compile_in_turn", lambda lowered, options: options)
    gpu = SimpleNamespace(platform="gpu")
    assert compiling.program_for(gpu, lambda: None, [gpu]).result()["xla_gpu_deterministic_ops"]
