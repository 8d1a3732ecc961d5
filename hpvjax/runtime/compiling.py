"""Compile programs in the background, unless this process or an earlier one has compiled them."""

import contextlib
import ctypes
import pickle
import re
import threading
from collections.abc import Callable, Mapping, Sequence
from concurrent.futures import Future, ThreadPoolExecutor
from functools import partial
from typing import Any, TypeVar

import jax
from jax.errors import JaxRuntimeError
from jax.experimental.serialize_executable import deserialize_and_load, serialize
from jax.stages import Compiled, Lowered

from hpvjax.runtime import cache
from hpvjax.runtime.tracing import canonical_text

Options = Mapping[str, str | int]
Result = TypeVar("Result")

# On a CPU, XLA hands larger sums to the YNNPACK library. Inside an ODE solve's loops, in jaxlib
# 0.12, memory then grows with every step: to 20 GB with 90 age groups.
_OPTIONS: Options = {"xla_cpu_experimental_ynn_fusion_type": ""}
# Level 1 compiles a sixth faster, and the code is as quick. XLA's own width is 256 bits.
_CPU_OPTIONS: Options = {"xla_backend_optimization_level": 1, "xla_cpu_prefer_vector_width": 512}
# Otherwise a GPU adds in whatever order its threads finish, and one seed gives several results.
_GPU_OPTIONS: Options = {"xla_gpu_deterministic_ops": True}
# This halves the time to compile some programs, whose code is then a third slower.
_QUICK_CPU_OPTIONS: Options = {"xla_cpu_use_fusion_emitters": False}
# A call into Python or LAPACK. Tracing prepares such a call, so a loaded program would crash on it.
_EXTERNAL_CALL = re.compile(r"custom_call @\w*(ffi|callback|lapack)")
_MOST_IN_MEMORY = 24
_LARGE = 1_200_000  # characters of a program's text

_in_memory: dict[str, Future[Compiled]] = {}  # the most recently used is last
_in_memory_lock = threading.Lock()
_compilations = threading.Semaphore(2)  # each may take half a gigabyte
_large_compilation = threading.Lock()  # this may take a whole one
_latest = threading.local()  # what is known of each thread's latest compilation


def _note_event(event: str, **_: object) -> None:
    if event == "/jax/compilation_cache/cache_hits":
        _latest.is_from_jax_cache = True


jax.monitoring.register_event_listener(_note_event)


def program_for(
    description: object,
    lower: Callable[[], Lowered],
    devices: Sequence[jax.Device],
    *,
    compile_quickly: bool = False,
) -> Future[Compiled]:
    """Return the program that `lower` gives: from memory, from the cache, or newly compiled.

    `description` must hold all that `lower` depends on, because a program that is found is not
    even traced. `compile_quickly` suits a program that takes longer to compile than to run.
    """
    options = dict(_OPTIONS)
    if devices[0].platform == "cpu":
        options |= _CPU_OPTIONS
        if compile_quickly:
            options |= _QUICK_CPU_OPTIONS
    elif devices[0].platform == "gpu":
        options |= _GPU_OPTIONS
    try:
        key = cache.key_for(canonical_text((description, options)))
    except TypeError:  # it holds code from elsewhere, so no key can identify it
        return in_background(partial(_compile_in_turn, lower(), options))
    with _in_memory_lock:
        program = _in_memory.pop(key, None)
    if program is None or (program.done() and program.exception()):
        program = _load_or_compile(key, lower, devices, options)
    with _in_memory_lock:
        _in_memory[key] = program
        for old in list(_in_memory)[:-_MOST_IN_MEMORY]:
            del _in_memory[old]
    return program


def compile_program(lowered: Lowered, options: Options) -> Compiled:
    """Compile with these options, leaving out any that this version of XLA does not know."""
    try:
        return lowered.compile(dict[str, Any](options))
    except JaxRuntimeError as error:
        known = {name: value for name, value in options.items() if name not in str(error)}
        if len(known) == len(options):
            raise
        return compile_program(lowered, known)


def in_background(work: Callable[[], Result]) -> Future[Result]:
    """Start `work` in a thread. XLA compiles and runs without Python, so the caller can go on."""
    # Each thread has its own setting of the precision.
    in_same_precision = jax.enable_x64(jax.config.values["jax_enable_x64"])
    pool = ThreadPoolExecutor(1)
    result = pool.submit(in_same_precision(work))
    pool.shutdown(wait=False)
    return result


def _load_or_compile(
    key: str, lower: Callable[[], Lowered], devices: Sequence[jax.Device], options: Options
) -> Future[Compiled]:
    stored = cache.read(key)
    if stored is None:
        return in_background(partial(_compile_and_store, key, lower(), options))

    def load() -> Compiled:
        try:
            code, inputs, outputs = pickle.loads(stored)
            program = deserialize_and_load(code, inputs, outputs, execution_devices=devices)
        except Exception as error:  # whatever is wrong with it, compiling replaces it
            cache.note_failed_load(key, _first_line(error))
            return _compile_and_store(key, lower(), options)
        cache.note_load(key)
        return program

    return in_background(load)


def _compile_in_turn(lowered: Lowered, options: Options) -> Compiled:
    is_large = len(lowered.as_text()) > _LARGE
    with _large_compilation if is_large else contextlib.nullcontext(), _compilations:
        compiled = compile_program(lowered, options)
        release_freed_memory()
    return compiled


def release_freed_memory() -> None:
    """Give freed memory back to the system, as glibc keeps it for the thread that freed it."""
    with contextlib.suppress(AttributeError, OSError, TypeError):
        ctypes.CDLL(None).malloc_trim(0)


def _compile_and_store(key: str, lowered: Lowered, options: Options) -> Compiled:
    _latest.is_from_jax_cache = False
    compiled = _compile_in_turn(lowered, options)
    # A program that JAX's own cache supplied would be serialised without its machine code.
    if not cache.folder() or _latest.is_from_jax_cache or _EXTERNAL_CALL.search(lowered.as_text()):
        return compiled
    try:
        content = pickle.dumps(serialize(compiled))
    except Exception as error:  # not every device's programs can be stored
        remedy = "Try another version of JAX"
        cache.warn_once("programs cannot be serialised", _first_line(error), remedy)
    else:
        cache.write(key, content)
    return compiled


def _first_line(error: Exception) -> str:
    return f"{type(error).__name__}: {error}".splitlines()[0]
