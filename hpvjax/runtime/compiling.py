"""Compile in the background, and only what neither this process nor an earlier one has compiled."""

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
from hpvjax.runtime.processes import is_distributed
from hpvjax.runtime.tracing import spell_out

Options = Mapping[str, str | int]
_OPTIONS: Options = {
    # On a CPU, XLA hands larger sums to the YNNPACK library. Inside an ODE solve's loops, in jaxlib
    # 0.12, memory then grows with every step: to 20 GB with 90 age groups.
    "xla_cpu_experimental_ynn_fusion_type": "",
}
# The first compiles a sixth faster, and the code is as quick. The second halves that time for some
# programs, whose code is then a third slower.
_ON_A_CPU = {"xla_backend_optimization_level": 1}
_IF_BRIEF = {"xla_cpu_use_fusion_emitters": False}
# Into Python or LAPACK. Tracing prepares such a call, so a loaded program would crash on it.
_CALLS_OUT = re.compile(r"custom_call @\w*(ffi|callback|lapack)")
_MOST_IN_MEMORY = 24
Result = TypeVar("Result")
_in_memory: dict[str, Future[Compiled]] = {}  # the last used is last
_lock = threading.Lock()
_turns = threading.Semaphore(2)  # each compilation may take half a gigabyte


def compile_program(lowered: Lowered, options: Options) -> Compiled:
    try:
        return lowered.compile(dict[str, Any](options))
    except JaxRuntimeError as error:
        known = {name: x for name, x in options.items() if name not in str(error)}
        if len(known) == len(options):
            raise
        return compile_program(lowered, known)  # a later XLA may drop an option


def program_for(
    form: object,
    lower: Callable[[], Lowered],
    devices: Sequence[jax.Device],
    *,
    compile_quickly: bool = False,
) -> Future[Compiled]:
    """`form` must say all that `lower` depends on. A program that is found is not even traced.

    One that `compile_quickly` runs for less time than it takes to compile.
    """
    options = dict(_OPTIONS)
    if devices[0].platform == "cpu":
        options |= _ON_A_CPU | (_IF_BRIEF if compile_quickly else {})
    try:
        key = cache.key_for(spell_out((form, options)))
    except TypeError:
        return in_background(partial(_compile_in_turn, lower(), options))
    with _lock:
        program = _in_memory.pop(key, None)
    if program is None or (program.done() and program.exception()):
        compile_and_store = partial(_compile_and_store, options=options, key=key)
        if is_distributed():
            program = in_background(partial(_compile_in_turn, lower(), options))
        elif stored := cache.read(key):
            program = in_background(lambda: _load(stored, devices) or compile_and_store(lower()))
        else:
            program = in_background(partial(compile_and_store, lower()))
    with _lock:
        _in_memory[key] = program
        for old in list(_in_memory)[:-_MOST_IN_MEMORY]:
            del _in_memory[old]
    return program


def _load(stored: bytes, devices: Sequence[jax.Device]) -> Compiled | None:
    try:
        code, inputs, outputs = pickle.loads(stored)
        return deserialize_and_load(code, inputs, outputs, execution_devices=devices)
    except Exception:  # whatever is wrong with it, compiling replaces it
        return None


def _compile_in_turn(lowered: Lowered, options: Options) -> Compiled:
    with _turns:
        compiled = compile_program(lowered, options)
        # glibc keeps what XLA's threads have freed, where no other thread can use it.
        with contextlib.suppress(AttributeError, OSError, TypeError):
            ctypes.CDLL(None).malloc_trim(0)
    return compiled


def _compile_and_store(lowered: Lowered, options: Options, key: str) -> Compiled:
    compiled = _compile_in_turn(lowered, options)
    if not _CALLS_OUT.search(lowered.as_text()):
        with contextlib.suppress(Exception):  # not every device's programs can be stored
            cache.write(key, pickle.dumps(serialize(compiled)))
    return compiled


def in_background(work: Callable[[], Result]) -> Future[Result]:
    """XLA needs no Python to compile or to run, so the caller can go on meanwhile."""
    in_same_precision = jax.enable_x64(jax.config.values["jax_enable_x64"])  # set for each thread
    pool = ThreadPoolExecutor(1)
    result = pool.submit(in_same_precision(work))
    pool.shutdown(wait=False)
    return result
