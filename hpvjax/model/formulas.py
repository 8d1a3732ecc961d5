"""Formulas such as `(1 - PSC) / DAI`. They are parsed into a tree, and never run as code."""

import ast
import math
import operator
import re
from collections.abc import Callable, Iterator
from dataclasses import dataclass, field
from functools import reduce
from typing import NamedTuple, TypeAlias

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
    """Return 1 / (1 + exp(-x)), in a form that cannot overflow."""
    xp = namespace(x)
    return xp.exp(-xp.logaddexp(0, -x))


FUNCTIONS: dict[str, Callable[..., Numbers]] = {
    "exp": _elementwise("exp"),
    "log": _elementwise("log"),
    "sqrt": _elementwise("sqrt"),
    "logistic": _logistic,
    "min": lambda *xs: reduce(namespace(*xs).minimum, xs),
    "max": lambda *xs: reduce(namespace(*xs).maximum, xs),
}


def _indicator(compare: Callable[..., Numbers]) -> Callable[..., Numbers]:
    """Return a comparison that gives the number 1 where it holds, and 0 elsewhere."""
    return lambda a, b: 1.0 * compare(a, b)


# Operators have the names of their classes in Python's `ast`.
_OPERATIONS: dict[str, Callable[..., Numbers]] = {
    "Add": operator.add,
    "Sub": operator.sub,
    "Mult": operator.mul,
    "Div": operator.truediv,
    "Pow": operator.pow,
    "USub": operator.neg,
    "UAdd": operator.pos,
    "Lt": _indicator(operator.lt),
    "LtE": _indicator(operator.le),
    "Gt": _indicator(operator.gt),
    "GtE": _indicator(operator.ge),
    "Eq": _indicator(operator.eq),
    "NotEq": _indicator(operator.ne),
    **FUNCTIONS,
}
COMPARISONS = {"Lt": "<", "LtE": "<=", "Gt": ">", "GtE": ">=", "Eq": "==", "NotEq": "!="}
_SIGNS = {"USub": "-", "UAdd": "+"}
_SYMBOLS = {"Add": "+", "Sub": "-", "Mult": "*", "Div": "/", "Pow": "**", **COMPARISONS}
_EXPECTED = (
    f"Expected numbers, names, + - * / **, brackets, single comparisons and {', '.join(FUNCTIONS)}."
)


@dataclass(frozen=True)
class Formula:
    """A parsed formula. Two are equal if their trees are, however they were spaced or bracketed."""

    tree: Tree
    text: str = field(default="", compare=False)

    def __str__(self) -> str:
        return self.text

    def as_setting(self) -> float | str:
        """Return the number or the text that a study file would give."""
        return self.tree if isinstance(self.tree, float) else self.text

    @property
    def names(self) -> list[str]:
        """The names that it uses, each once, in the order in which they appear."""
        return list(dict.fromkeys(_names(self.tree)))

    def evaluate(self, value_of: Callable[[str], Numbers]) -> Numbers:
        """Return its value, given a function that gives each name's value."""

        def walk(tree: Tree) -> Numbers:
            if isinstance(tree, tuple):
                kind, *operands = tree
                return _OPERATIONS[kind](*map(walk, operands))
            if isinstance(tree, str):
                return value_of(tree)
            return np.float64(tree)

        with np.errstate(all="ignore"):  # the caller checks what comes out
            return walk(self.tree)

    def linear_in(self, name: str) -> tuple["Formula | None", "Formula | None"]:
        """Return the formulas a and b for which this is `a + b * name`. None stands for 0."""
        try:
            constant, slope = _linear_parts(self.tree, name)
        except ValueError:
            raise InputError(
                f"found '{self}', which is not linear in {name}. Expected such as "
                f"'{name} * (1 - immunity)'."
            ) from None
        return (
            None if constant is None else Formula(constant),
            None if slope is None else Formula(slope),
        )


ONE = Formula(1.0, "1")


def parse_formula(setting: object) -> Formula:
    """Return the formula that a text or a number states. Raise InputError if it states none."""
    if isinstance(setting, bool) or not isinstance(setting, str | int | float):
        raise InputError(f"found {setting!r:.80}; expected a number, or a formula in quotes.")
    text = str(setting)
    if len(text) > MOST_CHARACTERS:
        raise InputError(f"found {len(text):,} characters; the limit is {MOST_CHARACTERS}.")
    text = " ".join(text.replace("−", "-").split())
    stray = re.search(r"[^\w .+\-*/(),<>=!]", text)
    if stray:
        advice = "Write a power as **." if stray[0] == "^" else _EXPECTED
        raise InputError(f"found {stray[0]!r} in {text!r}. {advice}")
    _check_level(_deepest_bracket(text))

    # Each name is swapped for a placeholder, so that Python's keywords, such as lambda, are names.
    names = {f"_{index}": name for index, name in enumerate(NAME.findall(text))}
    placeholders = iter(names)
    expression = NAME.sub(lambda _: next(placeholders), text)
    try:
        body = ast.parse(expression, mode="eval").body
        return Formula(_to_tree(body, names, level=0), text)
    except (SyntaxError, OverflowError):
        raise InputError(f"{text!r} cannot be read as a formula. {_EXPECTED}") from None


def as_text(tree: Tree) -> str:
    """Return a part of a formula as text for a message, with each operation in brackets."""
    if isinstance(tree, str):
        return tree
    if not isinstance(tree, tuple):
        return f"{tree:g}"
    kind, *operands = tree
    texts = list(map(as_text, operands))
    if kind in _SIGNS:
        return _SIGNS[kind] + texts[0]
    if kind in _SYMBOLS:
        return f"({texts[0]} {_SYMBOLS[kind]} {texts[1]})"
    return f"{kind}({', '.join(texts)})"


def _deepest_bracket(text: str) -> int:
    depth = 0
    deepest = 0
    for character in text:
        if character == "(":
            depth += 1
        elif character == ")":
            depth -= 1
        deepest = max(deepest, depth)
    return deepest


def _check_level(level: int) -> None:
    if level > MOST_LEVELS:
        raise InputError(f"the formula is nested too deeply; the limit is {MOST_LEVELS} levels.")


def _to_tree(node: ast.AST, names: dict[str, str], level: int) -> Tree:
    """Convert Python's syntax tree to ours. Raise SyntaxError for what a formula may not hold.

    `names` maps each placeholder back to the name that the user wrote.
    """
    _check_level(level)

    def apply(kind: str, *operands: ast.AST) -> Tree:
        if kind not in _OPERATIONS:
            raise SyntaxError
        return (kind, *(_to_tree(x, names, level + 1) for x in operands))

    match node:
        case ast.Constant(value=int(number) | float(number)) if math.isfinite(number):
            return float(number)
        case ast.Name(id=name) if name in names:
            return names[name]
        case ast.UnaryOp(op=sign, operand=operand):
            return apply(type(sign).__name__, operand)
        case ast.BinOp(left=left, op=sign, right=right) if type(sign).__name__ in _OPERATIONS:
            # A long sum is one level, though its tree leans to the left.
            left_tree = _to_tree(left, names, level)
            right_tree = _to_tree(right, names, level + 1)
            return type(sign).__name__, left_tree, right_tree
        case ast.Compare(left=left, ops=[sign], comparators=[right]):
            return apply(type(sign).__name__, left, right)
        case ast.Compare():
            raise InputError("found a chain of comparisons; expected (age > 20) * (age < 65).")
        case ast.Call(func=ast.Name(id=name), args=arguments, keywords=[]) if name in names:
            function = names[name]
            _check_call(function, len(arguments))
            return apply(function, *arguments)
    raise SyntaxError


def _check_call(function: str, arguments: int) -> None:
    if function not in FUNCTIONS:
        raise InputError(f"unknown function '{function}'. {suggest(function, FUNCTIONS)}")
    if function in ("min", "max"):
        if arguments < 2:
            raise InputError(f"{function} has {arguments} argument(s); expected two or more.")
    elif arguments != 1:
        raise InputError(f"{function} has {arguments} argument(s); expected one.")


def _names(tree: Tree) -> Iterator[str]:
    if isinstance(tree, str):
        yield tree
    elif isinstance(tree, tuple):
        for operand in tree[1:]:
            yield from _names(operand)


class _LinearParts(NamedTuple):
    """An expression as `constant + slope * name`. None stands for 0."""

    constant: Tree | None
    slope: Tree | None


def _linear_parts(tree: Tree, name: str) -> _LinearParts:
    """Split a tree into its constant and its slope. Raise ValueError if it is not linear."""
    if name not in _names(tree):
        return _LinearParts(constant=tree, slope=None)
    if not isinstance(tree, tuple):
        return _LinearParts(constant=None, slope=1.0)
    kind, *operands = tree
    parts = [_linear_parts(operand, name) for operand in operands]

    def add(terms: list[Tree | None]) -> Tree | None:
        if all(term is None for term in terms):
            return None
        return (kind, *(term or 0.0 for term in terms))

    def scale(left: Tree | None, right: Tree | None) -> Tree | None:
        if left is None or right is None:
            return None
        return (kind, left, right)

    if kind in ("Add", "Sub", "UAdd", "USub"):
        constant = add([part.constant for part in parts])
        slope = add([part.slope for part in parts])
        return _LinearParts(constant, slope)
    if kind in ("Mult", "Div"):
        left, right = parts
        if right.slope is None:
            factor = right.constant
            return _LinearParts(scale(left.constant, factor), scale(left.slope, factor))
        if kind == "Mult" and left.slope is None:
            factor = left.constant
            return _LinearParts(scale(factor, right.constant), scale(factor, right.slope))
    raise ValueError
