"""The cache loads only what the user alone could have written, and says when it is not working."""

import errno
import os
import subprocess
import sys
import warnings

import jax
import numpy as np
import pytest

from hpvjax.errors import HpvjaxWarning
from hpvjax.runtime import cache, compiling

needs_owners = pytest.mark.skipif(not hasattr(os, "geteuid"), reason="files have no owner here")


@pytest.fixture
def programs(tmp_path, monkeypatch):
    """The folder of an empty cache, in a process that has not warned yet."""
    monkeypatch.setenv("HPVJAX_CACHE_DIR", str(tmp_path / "cache"))
    monkeypatch.setattr(cache, "_faults_reported", set())
    monkeypatch.setattr(compiling, "_in_memory", {})
    return tmp_path / "cache" / "programs"


def is_compiled():
    """Run a program with none in memory, and return whether it had to be compiled."""
    compiling._in_memory.clear()
    lowerings = []

    def lower():
        lowerings.append(jax.jit(lambda x: 2 * x).lower(np.ones(2)))
        return lowerings[-1]

    program = compiling.program_for("double", lower, jax.devices()[:1]).result()
    np.testing.assert_array_equal(program(np.ones(2)), [2, 2])
    return bool(lowerings)


def assert_one_warning(recwarn, cause):
    (message,) = [str(x.message) for x in recwarn if x.category is HpvjaxWarning]
    assert cause in message and "HPVJAX_CACHE_DIR" in message and str(cache.folder()) in message


def failing(error):
    def fail(*arguments, **options):
        raise error

    return fail


@pytest.fixture(autouse=True)
def repeat_warnings(recwarn):
    """Python's own filter would hide a second warning."""
    warnings.simplefilter("always")


@needs_owners
def test_a_new_cache_is_private_whatever_the_umask(programs, recwarn):
    before = os.umask(0)
    try:
        assert [is_compiled(), is_compiled()] == [True, False]
    finally:
        os.umask(before)
    assert [path.stat().st_mode & 0o777 for path in (programs, *programs.iterdir())] == [
        0o700,
        0o600,
    ]
    assert not recwarn


@needs_owners
@pytest.mark.parametrize("mode", [0o770, 0o707, 0o1777])
def test_a_folder_that_others_can_write_to_is_not_used(programs, recwarn, mode):
    is_compiled()
    (entry,) = programs.iterdir()
    written = entry.stat().st_ino
    programs.chmod(mode)
    assert is_compiled() and is_compiled()
    assert entry.stat().st_ino == written
    assert_one_warning(recwarn, "others can write to the folder")


@needs_owners
def test_another_users_folder_is_not_used(programs, recwarn, monkeypatch):
    is_compiled()
    monkeypatch.setattr(os, "geteuid", lambda: programs.stat().st_uid + 1)
    assert is_compiled()
    assert_one_warning(recwarn, "the folder belongs to another user")


@needs_owners
def test_an_entry_that_others_can_write_to_is_replaced(programs, recwarn):
    is_compiled()
    (entry,) = programs.iterdir()
    entry.chmod(0o666)
    assert [is_compiled(), is_compiled()] == [True, False]
    assert_one_warning(recwarn, "others can write to an entry")


@needs_owners
@pytest.mark.parametrize("what", ["the folder", "an entry"])
def test_a_link_is_not_followed(programs, recwarn, tmp_path, what):
    is_compiled()
    path = programs if what == "the folder" else next(programs.iterdir())
    path.symlink_to(path.rename(tmp_path / "elsewhere"))
    assert is_compiled()
    assert_one_warning(recwarn, f"{what} is a link")


@needs_owners
def test_exchanging_the_folder_after_its_check_changes_nothing(programs, monkeypatch):
    """Anyone who can write to the parent can do that."""
    key = "a" * 64
    cache.write(key, b"theirs")
    theirs = programs.rename(programs.with_name("theirs"))
    cache.write(key, b"mine")
    check = cache._check_private

    def check_then_exchange(status, what):
        check(status, what)
        if theirs.exists():
            programs.rename(programs.with_name("mine"))
            theirs.rename(programs)

    monkeypatch.setattr(cache, "_check_private", check_then_exchange)
    assert cache.read(key) == b"mine"
    assert not theirs.exists()


def test_without_owners_only_the_home_folder_is_trusted(programs, recwarn, monkeypatch, tmp_path):
    monkeypatch.delattr(os, "geteuid", raising=False)
    monkeypatch.setattr("pathlib.Path.home", lambda: tmp_path)
    assert [is_compiled(), is_compiled()] == [True, False]
    monkeypatch.setattr("pathlib.Path.home", lambda: tmp_path / "home")
    assert is_compiled()
    assert_one_warning(recwarn, "inside your home folder")


def test_a_full_disk_is_reported(programs, recwarn, monkeypatch):
    monkeypatch.setattr(os, "replace", failing(OSError(errno.ENOSPC, "No space left on device")))
    assert is_compiled() and is_compiled()
    assert not list(programs.iterdir())
    assert_one_warning(recwarn, "cannot be written (No space left on device)")


def test_a_file_in_the_folders_place_is_reported(programs, recwarn):
    programs.parent.touch()
    assert is_compiled() and is_compiled()
    assert_one_warning(recwarn, "cannot be written")


def test_programs_that_cannot_be_serialised_are_reported(programs, recwarn, monkeypatch):
    monkeypatch.setattr(compiling, "serialize", failing(ValueError("not on this device")))
    with monkeypatch.context() as patch:
        patch.setenv("HPVJAX_CACHE_DIR", "")
        assert is_compiled() and not recwarn
    assert is_compiled() and is_compiled()
    assert_one_warning(recwarn, "not on this device")


def test_programs_that_never_load_are_reported(programs, recwarn, monkeypatch):
    is_compiled()
    monkeypatch.setattr(compiling, "deserialize_and_load", failing(ValueError("unknown symbol")))
    assert is_compiled() and not recwarn
    assert is_compiled() and is_compiled()
    assert_one_warning(recwarn, "keep failing to load (ValueError: unknown symbol)")


def test_damage_is_reported_only_if_compiling_does_not_repair_it(programs, recwarn):
    is_compiled()
    (entry,) = programs.iterdir()
    for _ in range(2):
        entry.write_bytes(b"damaged")
        assert [is_compiled(), is_compiled()] == [True, False]
    assert not recwarn
    for _ in range(2):
        entry.write_bytes(b"damaged")
        assert is_compiled()
    assert_one_warning(recwarn, "keep failing to load")


def test_a_fault_is_no_error_even_where_warnings_are(programs, recwarn):
    programs.parent.touch()
    warnings.simplefilter("error", HpvjaxWarning)
    assert is_compiled()
    assert_one_warning(recwarn, "cannot be written")


def test_a_program_from_jaxs_own_cache_is_not_stored_without_its_code(programs, tmp_path):
    script = """
import jax, numpy
from hpvjax.runtime.compiling import program_for
lower = lambda: jax.jit(lambda x: jax.numpy.sin(x) + 1).lower(numpy.zeros(2))
print(program_for("sine", lower, jax.devices()[:1]).result()(numpy.zeros(2))[0])
"""
    both = {
        "JAX_COMPILATION_CACHE_DIR": str(tmp_path / "jax"),
        "JAX_PERSISTENT_CACHE_MIN_COMPILE_TIME_SECS": "0",
    }
    for own in ("", str(programs.parent), str(programs.parent)):
        environment = os.environ | both | {"HPVJAX_CACHE_DIR": own}
        assert subprocess.check_output([sys.executable, "-c", script], env=environment) == b"1.0\n"
