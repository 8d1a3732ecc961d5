import os
from pathlib import Path

import pytest

# Test processes and the commands that they start share one compilation cache.
os.environ.setdefault("HPVJAX_CACHE_DIR", str(Path(__file__).parents[1] / ".pytest_cache" / "jax"))
os.environ.setdefault("JAX_NUM_CPU_DEVICES", "2")
# The tests' own `jit`s then compile as quickly as the package's programs do.
os.environ.setdefault("XLA_FLAGS", "--xla_backend_optimization_level=1")
# Users set nothing for equinox, and its default is the one that adds callbacks to the host.
os.environ.pop("EQX_ON_ERROR", None)

from hpvjax.cli.process import collect_garbage_rarely, configure_jax

collect_garbage_rarely()
configure_jax()

import jax  # noqa: E402
from hypothesis import settings  # noqa: E402

import hpvjax  # noqa: E402

jax.config.update("jax_enable_x64", True)
settings.register_profile("seeded", derandomize=True, deadline=None, max_examples=30, database=None)
settings.load_profile("seeded")


@pytest.fixture(scope="session")
def australia():
    """The default calibration."""
    return hpvjax.calibrate(hpvjax.load_study("hpv6-11"), progress=False)


@pytest.fixture(scope="module", autouse=True)
def release_compiled_programs():
    """JAX keeps every program that it has compiled, which over the suite comes to gigabytes."""
    yield
    jax.clear_caches()
