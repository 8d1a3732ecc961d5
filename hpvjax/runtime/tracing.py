"""Tell a function's numbers, which a program takes as arguments, from its form, which it is."""

import dataclasses
from collections.abc import Callable, Mapping
from types import MethodType
from typing import ClassVar, NamedTuple

import jax
import numpy as np
from jaxtyping import PyTree

# Code from elsewhere may change without our knowing, so no program that holds it is kept.
_KNOWN_PACKAGES = ("hpvjax", "blackjax", "jax", "builtins")


class Traceable:
    """An object whose methods compile once, for any values of its numbers.

    They are traced on a copy that has the attributes named here and no other. So nothing can get
    into a program without also being part of the key under which that is kept.
    """

    traced: ClassVar[tuple[str, ...]] = ()  # pytrees of arrays, other such objects, or methods
    static: ClassVar[tuple[str, ...]] = ()  # plain values, arrays and dataclasses


class Parts(NamedTuple):
    numbers: PyTree  # a pytree
    form: object
    put_together: Callable[[PyTree], PyTree]  # with other numbers


def take_apart(thing: object) -> Parts:
    if isinstance(thing, MethodType) and isinstance(thing.__self__, Traceable):
        owner = take_apart(thing.__self__)
        return Parts(
            owner.numbers,
            (thing.__func__.__module__, thing.__func__.__qualname__, owner.form),
            lambda numbers: MethodType(thing.__func__, owner.put_together(numbers)),
        )
    if not isinstance(thing, Traceable):
        if callable(thing):
            return Parts(None, thing, lambda _: thing)
        return Parts(thing, None, lambda numbers: numbers)
    parts = {name: take_apart(getattr(thing, name)) for name in thing.traced}
    static = {name: getattr(thing, name) for name in thing.static}

    def put_together(numbers: PyTree) -> Traceable:
        copy = object.__new__(type(thing))
        vars(copy).update(static, **{n: part.put_together(numbers[n]) for n, part in parts.items()})
        return copy

    form = (type(thing), static, [part.form for part in parts.values()])
    return Parts({name: part.numbers for name, part in parts.items()}, form, put_together)


def shapes_of(arguments: PyTree) -> object:
    leaves, structure = jax.tree.flatten(arguments)
    return structure, [(x.shape, str(x.dtype)) for x in leaves]


def spell_out(form: object) -> str:
    """Text that is the same only for the same form. TypeError where there is none."""
    match form:
        case None | bool() | int() | float() | str() | np.generic():
            return repr(form)
        case np.ndarray() if form.dtype != object:
            return f"{form.dtype}{form.shape}{form.tobytes().hex()}"
        case type() if form.__module__.partition(".")[0] in _KNOWN_PACKAGES:
            return f"{form.__module__}.{form.__qualname__}"
        case tuple() | list():
            return f"{spell_out(type(form))}({','.join(map(spell_out, form))})"
        case Mapping():
            return spell_out(list(form.items()))
        case jax.tree_util.PyTreeDef():
            return spell_out((form.node_data(), form.children()))
        case _ if dataclasses.is_dataclass(form) and not isinstance(form, type):
            return spell_out(
                (type(form), [getattr(form, x.name) for x in dataclasses.fields(form)])
            )
    raise TypeError(f"{type(form).__name__} cannot be spelt out")
