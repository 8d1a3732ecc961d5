"""Formulas such as `(1 - PSC) / DAI`. They are parsed into a tree, and never run as code."""

import ast
import math
import operator
import re
from collections.abc import Callable, Iterator
from dataclasses import dataclass, field
from functools import reduce
from itertools import accumulate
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
# Operators have the names of their classes in Python's `ast`. A comparison gives 1 or 0.
COMPARISONS: dict[str, tuple[str, Callable[..., Numbers]]] = {
    "Lt": ("<", operator.lt),
    "LtE": ("<=", operator.le),
    "Gt": (">", operator.gt),
    "GtE": (">=", operator.ge),
    "Eq": ("==", operator.eq),
    "NotEq": ("!=", operator.ne),
}
_OPERATORS: dict[str, tuple[str, Callable[..., Numbers]]] = {
    **COMPARISONS,
    "Add": ("+", operator.add),
    "Sub": ("-", operator.sub),
    "Mult": ("*", operator.mul),
    "Div": ("/", operator.truediv),
    "Pow": ("**", operator.pow),
    "USub": ("-", operator.neg),
    "UAdd": ("+", operator.pos),
}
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
                value = (FUNCTIONS.get(kind) or _OPERATORS[kind][1])(*map(walk, operands))
                return 1.0 * value if kind in COMPARISONS else value
            return value_of(tree) if isinstance(tree, str) else np.float64(tree)

        with np.errstate(all="ignore"):  # the caller checks what comes out
            return walk(self.tree)

    def linear_in(self, name: str) -> tuple["Formula | None", "Formula | None"]:
        """Return the formulas a and b for which this is `a + b * name`. None stands for 0."""
        try:
            trees = [_coefficient(self.tree, name, power) for power in (0, 1)]
        except ValueError:
            raise InputError(
                f"found '{self}', which is not linear in {name}. Expected such as "
                f"'{name} * (1 - immunity)'."
            ) from None
        constant, slope = (None if tree is None else Formula(tree) for tree in trees)
        return constant, slope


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
    _check_level(max(accumulate(((x == "(") - (x == ")") for x in text), initial=0)))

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
    if kind in FUNCTIONS:
        return f"{kind}({', '.join(texts)})"
    symbol, _ = _OPERATORS[kind]
    return symbol + texts[0] if len(texts) == 1 else f"({texts[0]} {symbol} {texts[1]})"


def _check_level(level: int) -> None:
    if level > MOST_LEVELS:
        raise InputError(f"the formula is nested too deeply; the limit is {MOST_LEVELS} levels.")


def _to_tree(node: ast.AST, names: dict[str, str], level: int) -> Tree:
    """Convert Python's syntax tree to ours. Raise SyntaxError for what a formula may not hold.

    `names` maps each placeholder back to the name that the user wrote.
    """
    _check_level(level)

    def nested(*operands: ast.AST) -> list[Tree]:
        return [_to_tree(x, names, level + 1) for x in operands]

    def kind_of(sign: ast.AST) -> str:
        if type(sign).__name__ not in _OPERATORS:
            raise SyntaxError
        return type(sign).__name__

    match node:
        case ast.Constant(value=int(number) | float(number)) if math.isfinite(number):
            return float(number)
        case ast.Name(id=name) if name in names:
            return names[name]
        case ast.UnaryOp(op=sign, operand=operand):
            return kind_of(sign), *nested(operand)
        case ast.BinOp(left=left, op=sign, right=right):
            # A long sum is one level, though its tree leans to the left.
            return kind_of(sign), _to_tree(left, names, level), *nested(right)
        case ast.Compare(left=left, ops=[sign], comparators=[right]):
            return kind_of(sign), *nested(left, right)
        case ast.Compare():
            raise InputError("found a chain of comparisons; expected (age > 20) * (age < 65).")
        case ast.Call(func=ast.Name(id=name), args=arguments, keywords=[]) if name in names:
            _check_call(names[name], len(arguments))
            return names[name], *nested(*arguments)
    raise SyntaxError


def _check_call(function: str, arguments: int) -> None:
    if function not in FUNCTIONS:
        raise InputError(f"unknown function '{function}'. {suggest(function, FUNCTIONS)}")
    takes_several = function in ("min", "max")
    if arguments == 0 or (arguments > 1) != takes_several:
        expected = "two or more" if takes_several else "one"
        raise InputError(f"{function} has {arguments} argument(s); expected {expected}.")


def _names(tree: Tree) -> Iterator[str]:
    if isinstance(tree, str):
        yield tree
    elif isinstance(tree, tuple):
        for operand in tree[1:]:
            yield from _names(operand)


def _coefficient(tree: Tree, name: str, power: int) -> Tree | None:
    """Return what multiplies `name ** power`, or None for 0. Raise ValueError if not linear."""
    if name not in _names(tree):
        return tree if power == 0 else None
    if not isinstance(tree, tuple):
        return 1.0 if power == 1 else None
    kind, *operands = tree
    if kind in ("Add", "Sub", "UAdd", "USub"):
        terms = [_coefficient(x, name, power) for x in operands]
        return None if all(x is None for x in terms) else (kind, *(x or 0.0 for x in terms))
    has_name = [name in _names(x) for x in operands]
    if (kind == "Mult" and not all(has_name)) or (kind == "Div" and not has_name[1]):
        factors = [_coefficient(x, name, power if name in _names(x) else 0) for x in operands]
        return None if None in factors else (kind, *factors)
    raise ValueError
