"""Split a function into its arrays, which a program takes as arguments, and its static part.

The static part decides what the compiled program is. As text, it is the program's key in the cache.
"""

import dataclasses
import sys
from collections.abc import Callable, Mapping
from types import FunctionType, MethodType
from typing import ClassVar, NamedTuple

import jax
import numpy as np
from jaxtyping import PyTree

# Code from elsewhere may change without our knowing, so no program that holds it is kept.
_KNOWN_PACKAGES = ("hpvjax", "blackjax", "jax", "builtins")


class Traceable:
    """An object whose methods compile once, for any values of its arrays.

    They are traced on a copy that has the attributes named here and no other. So nothing can get
    into a program without also being part of the key under which the program is kept.
    """

    traced: ClassVar[tuple[str, ...]] = ()  # pytrees of arrays, other such objects, or methods
    static: ClassVar[tuple[str, ...]] = ()  # plain values, arrays and dataclasses


class Partition(NamedTuple):
    """An object as its arrays and its static part."""

    arrays: PyTree
    static: object
    combine: Callable[[PyTree], PyTree]  # builds the object again, around other arrays


def partition(value: object) -> Partition:
    """Split a `Traceable` or its method. Any other function is static, and all else is arrays."""
    if isinstance(value, MethodType) and isinstance(value.__self__, Traceable):
        owner, function = partition(value.__self__), value.__func__
        static = function.__module__, function.__qualname__, owner.static
        return Partition(owner.arrays, static, lambda x: MethodType(function, owner.combine(x)))
    if not isinstance(value, Traceable):
        if callable(value):
            return Partition(None, value, lambda _: value)
        return Partition(value, None, lambda arrays: arrays)
    parts = {name: partition(getattr(value, name)) for name in value.traced}
    constants = {name: getattr(value, name) for name in value.static}

    def combine(arrays: PyTree) -> object:
        copy = object.__new__(type(value))
        vars(copy).update(constants, **{name: x.combine(arrays[name]) for name, x in parts.items()})
        return copy

    arrays = {name: part.arrays for name, part in parts.items()}
    return Partition(arrays, (type(value), constants, [x.static for x in parts.values()]), combine)


def canonical_text(value: object) -> str:
    """Return text that is the same only for equal values. Raise TypeError if there is none."""
    match value:
        case None | bool() | int() | float() | str() | np.generic():
            return repr(value)
        case np.ndarray() if value.dtype != object:
            return f"{value.dtype}{value.shape}{value.tobytes().hex()}"
        case type() if value.__module__.partition(".")[0] in _KNOWN_PACKAGES:
            return f"{value.__module__}.{value.__qualname__}"
        case FunctionType(__module__=str(module), __name__=name) if module.startswith("hpvjax."):
            # A closure may hold anything, and a wrapper such as `jax.grad` borrows its name.
            if getattr(sys.modules.get(module), name, None) is value:
                return f"{module}.{name}"
        case tuple() | list():
            return f"{canonical_text(type(value))}({','.join(map(canonical_text, value))})"
        case Mapping():
            return canonical_text(list(value.items()))
        case jax.tree_util.PyTreeDef():
            return canonical_text((value.node_data(), value.children()))
        case _ if dataclasses.is_dataclass(value) and not isinstance(value, type):
            fields = [getattr(value, field.name) for field in dataclasses.fields(value)]
            return canonical_text((type(value), fields))
    raise TypeError(f"{type(value).__name__} has no canonical text")
