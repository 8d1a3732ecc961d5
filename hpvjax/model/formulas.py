"""Formulas such as `(1 - PSC) / DAI`. They are parsed into a tree, and never run as code."""

import ast
import itertools
import math
import operator
import re
from collections.abc import Callable, Iterator
from dataclasses import dataclass, field
from functools import reduce
from typing import TypeAlias

import numpy as np

from hpvjax.errors import InputError, suggest
from hpvjax.runtime.arrays import Numbers, namespace

MOST_CHARACTERS = 500
MOST_LEVELS = 30
NAME = re.compile(r"(?<![\w.])[^\W\d]\w*")

# A number, a name, or an operation followed by its operands.
Tree: TypeAlias = float | str | tuple


def _elementwise(name: str) -> Callable[[Numbers], Numbers]:
    return lambda x: getattr(namespace(x), name)(x)


def _logistic(x: Numbers) -> Numbers:
    return namespace(x).exp(-namespace(x).logaddexp(0, -x))


FUNCTIONS: dict[str, Callable[..., Numbers]] = {
    **{name: _elementwise(name) for name in ("exp", "log", "sqrt")},
    "logistic": _logistic,
    "min": lambda *xs: reduce(namespace(*xs).minimum, xs),
    "max": lambda *xs: reduce(namespace(*xs).maximum, xs),
}
_COMPARISONS = {"Lt": "lt", "LtE": "le", "Gt": "gt", "GtE": "ge", "Eq": "eq", "NotEq": "ne"}
_OPERATIONS: dict[str, Callable[..., Numbers]] = {
    "Add": operator.add,
    "Sub": operator.sub,
    "Mult": operator.mul,
    "Div": operator.truediv,
    "Pow": operator.pow,
    "USub": operator.neg,
    "UAdd": operator.pos,
    **{
        kind: lambda a, b, name=name: 1.0 * getattr(operator, name)(a, b)
        for kind, name in _COMPARISONS.items()
    },
    **FUNCTIONS,
}
_EXPECTED = (
    f"Expected numbers, names, + - * / **, brackets, single comparisons and {', '.join(FUNCTIONS)}."
)


@dataclass(frozen=True)
class Formula:
    """Two are equal if they differ only in spelling."""

    tree: Tree
    text: str = field(default="", compare=False)

    def __str__(self) -> str:
        return self.text

    def as_setting(self) -> float | str:
        """As a file would give it."""
        return self.tree if isinstance(self.tree, float) else self.text

    @property
    def names(self) -> list[str]:
        return list(dict.fromkeys(_names(self.tree)))

    def evaluate(self, value_of: Callable[[str], Numbers]) -> Numbers:
        def walk(tree: Tree) -> Numbers:
            if isinstance(tree, tuple):
                return _OPERATIONS[tree[0]](*map(walk, tree[1:]))
            return value_of(tree) if isinstance(tree, str) else np.float64(tree)

        with np.errstate(all="ignore"):  # the caller checks what comes out
            return walk(self.tree)

    def linear_in(self, name: str) -> tuple["Formula | None", "Formula | None"]:
        """The a and b of `a + b * name`. None stands for 0."""
        try:
            constant, slope = (None if x is None else Formula(x) for x in _split(self.tree, name))
        except ValueError:
            raise InputError(
                f"found '{self}', which is not linear in {name}. Expected such as "
                f"'{name} * (1 - immunity)'."
            ) from None
        return constant, slope


ONE = Formula(1.0, "1")


def parse_formula(setting: object) -> Formula:
    """From text or a number."""
    if isinstance(setting, bool) or not isinstance(setting, str | int | float):
        raise InputError(f"found {setting!r:.80}; expected a number, or a formula in quotes.")
    if len(text := str(setting)) > MOST_CHARACTERS:
        raise InputError(f"found {len(text):,} characters; the limit is {MOST_CHARACTERS}.")
    text = " ".join(text.replace("−", "-").split())
    if stray := re.search(r"[^\w .+\-*/(),<>=!]", text):
        advice = "Write a power as **." if stray[0] == "^" else _EXPECTED
        raise InputError(f"found {stray[0]!r} in {text!r}. {advice}")
    _check_level(max(itertools.accumulate((c == "(") - (c == ")") for c in text), default=0))
    # Each name is swapped for a plain one, so that Python's own words, such as lambda, are names.
    names = {f"_{index}": name for index, name in enumerate(NAME.findall(text))}
    plain = iter(names)
    try:
        body = ast.parse(NAME.sub(lambda _: next(plain), text), mode="eval").body
        return Formula(_convert(body, names, 0), text)
    except (SyntaxError, OverflowError):
        raise InputError(f"{text!r} cannot be read as a formula. {_EXPECTED}") from None


def _check_level(level: int) -> None:
    if level > MOST_LEVELS:
        raise InputError(f"the formula is nested too deeply; the limit is {MOST_LEVELS} levels.")


def _convert(node: ast.AST, names: dict[str, str], level: int) -> Tree:
    _check_level(level)

    def apply(kind: str, *operands: ast.AST) -> Tree:
        if kind not in _OPERATIONS:
            raise SyntaxError
        return (kind, *(_convert(x, names, level + 1) for x in operands))

    match node:
        case ast.Constant(value=int(number) | float(number)) if math.isfinite(number):
            return float(number)
        case ast.Name(id=name) if name in names:
            return names[name]
        case ast.UnaryOp(op=sign, operand=operand):
            return apply(type(sign).__name__, operand)
        case ast.BinOp(left=left, op=sign, right=right) if type(sign).__name__ in _OPERATIONS:
            # A long sum is one level, though its tree leans to the left.
            operands = _convert(left, names, level), _convert(right, names, level + 1)
            return type(sign).__name__, *operands
        case ast.Compare(left=left, ops=[sign], comparators=[right]):
            return apply(type(sign).__name__, left, right)
        case ast.Compare():
            raise InputError("found a chain of comparisons; expected (age > 20) * (age < 65).")
        case ast.Call(func=ast.Name(id=name), args=arguments, keywords=[]) if name in names:
            if (name := names[name]) not in FUNCTIONS:
                raise InputError(f"unknown function '{name}'. {suggest(name, FUNCTIONS)}")
            takes_many = name in ("min", "max")
            if not arguments or (len(arguments) > 1) != takes_many:
                wanted = "two or more" if takes_many else "one"
                raise InputError(f"{name} has {len(arguments)} argument(s); expected {wanted}.")
            return apply(name, *arguments)
    raise SyntaxError


def _names(tree: Tree) -> Iterator[str]:
    if isinstance(tree, str):
        yield tree
    elif isinstance(tree, tuple):
        for operand in tree[1:]:
            yield from _names(operand)


def _split(tree: Tree, name: str) -> tuple[Tree | None, Tree | None]:
    if name not in _names(tree):
        return tree, None
    if not isinstance(tree, tuple):
        return None, 1.0
    kind, *operands = tree
    parts = [_split(operand, name) for operand in operands]
    results: list[Numbers]
    if kind in ("Add", "Sub", "UAdd", "USub"):
        results = [
            None if all(x is None for x in terms) else (kind, *(x or 0.0 for x in terms))
            for terms in zip(*parts, strict=True)
        ]
    elif kind in ("Mult", "Div") and parts[1][1] is None:
        results = [None if x is None else (kind, x, operands[1]) for x in parts[0]]
    elif kind == "Mult" and parts[0][1] is None:
        results = [None if x is None else (kind, operands[0], x) for x in parts[1]]
    else:
        raise ValueError
    return results[0], results[1]
