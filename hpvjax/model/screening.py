"""Screening as a clinic does it: test, triage, treat."""

from dataclasses import dataclass

from hpvjax.model.formulas import Formula


@dataclass(frozen=True)
class Test:
    """It is positive for a type with a chance by compartment, and falsely so in anyone."""

    __test__ = False  # pytest collects classes by this name

    name: str
    positive: tuple[tuple[str, Formula], ...]
    false_positive: Formula


@dataclass(frozen=True)
class Pathway:
    """Each test is done if all before it were positive. Those positive in all may be treated."""

    name: str
    tests: tuple[Test, ...]
    follow_up: Formula  # the share of them who are
    # Of the treated in a first compartment, the share who move to a second.
    treats: tuple[tuple[str, str, Formula], ...]
