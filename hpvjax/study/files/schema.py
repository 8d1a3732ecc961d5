"""What a study file may say, and its translation into a structure and its people."""

import dataclasses
import itertools
from collections.abc import Collection, Mapping
from typing import Annotated, Any, Literal

import numpy as np
import pydantic

from hpvjax.errors import InputError, warn
from hpvjax.model.formulas import NAME
from hpvjax.model.structure import Structure
from hpvjax.sections import ONE_OR_MANY, Raw, Section
from hpvjax.study.people import People
from hpvjax.study.settings import ROUNDING
from hpvjax.tables.words import FIRST_YEAR, LAST_YEAR

_MOST_AGE_GROUPS = 100
_MOST_ACTIVITY_GROUPS = 12
_OLDEST = 120
_LONGEST_NAME = 40


class ModelSection(Section):
    ageing: Literal["cohorts", "groups"] | None = None
    age_edges: tuple[int, ...] | None = None
    activity_shares: tuple[float, ...] | None = None
    age_gap: int | None = None
    seropositivity: Literal["while-immune", "persistent"] | None = None
    population: tuple[float, ...] | None = None
    age_mixing: Literal["groups", "gaps"] | None = None
    population_size: float | None = pydantic.Field(default=None, ge=1)
    population_year: int | None = pydantic.Field(default=None, ge=FIRST_YEAR, le=LAST_YEAR)


class StratumSection(Section):
    name: str
    shares: Raw
    label: str = ""
    stand_in: bool = False

    @pydantic.field_validator("name")
    @classmethod
    def _fit_for_formulas(cls, text: str) -> str:
        name = text.strip()
        if not (NAME.fullmatch(name) and name[0].isalpha() and len(name) <= _LONGEST_NAME):
            raise ValueError(
                "expected one that formulas can use, such as hiv: a letter, and then letters, "
                f"digits and underscores, up to {_LONGEST_NAME} in all"
            )
        return name


class StudyFile(Section):
    base: str | None = None
    name: str | None = None
    description: str | None = None
    data: Annotated[list[Raw] | None, ONE_OR_MANY] = None
    programme: Raw = None
    country: str | None = None
    demography: Raw = None
    economics: Raw = None
    learn: Raw = None
    likelihood: Literal["paper", "intervals"] | None = None
    model: ModelSection = ModelSection()
    history: dict[str, Raw] | None = None
    measures: dict[str, Raw] | None = None
    types: dict[str, Raw] | None = None
    stratum: Raw = None
    tests: dict[str, Raw] = {}  # noqa: RUF012 (pydantic copies them)
    pathways: dict[str, Raw] = {}  # noqa: RUF012
    parameters: dict[str, Any] = {}  # noqa: RUF012


def structure_and_people(settings: Mapping[str, Raw]) -> tuple[Structure, People]:
    """Return the structure and the people that a study's merged keys state."""
    given: dict[str, Any] = {"ageing": "cohorts", **settings["model"]}
    if given.get("age_mixing") == "gaps":
        given.pop("age_gap", None)
    own = {x.name: given.pop(x.name) for x in dataclasses.fields(People) if x.name in given}
    people = People(demography=settings.get("demography"), stratum=settings.get("stratum"), **own)
    given["stratum"] = people.stratum.name if people.stratum else ""
    structure = Structure(activities=len(people.activity_shares), **given)
    _check_groups(structure, people)
    if not people.demography and "population_year" in own:
        raise InputError('population_year needs country = "NAME" or demography = "FILE".')
    return structure, people


def _check_groups(structure: Structure, people: People) -> None:
    edges, shares, sizes = structure.age_edges, people.activity_shares, people.population
    for what, count, most in (
        ("age", structure.ages, _MOST_AGE_GROUPS),
        ("activity", structure.activities, _MOST_ACTIVITY_GROUPS),
    ):
        if not 1 <= count <= most:
            raise InputError(f"found {max(count, 0)} {what} groups; expected 1 to {most}.")
    if edges[0] < 0 or edges[-1] > _OLDEST or any(a >= b for a, b in itertools.pairwise(edges)):
        raise InputError(f"age_edges is {list(edges)}; expected rising ages from 0 to {_OLDEST}.")
    if min(shares) <= 0 or abs(sum(shares) - 1) > ROUNDING:
        raise InputError(
            f"activity_shares is {list(shares)}, which adds up to {sum(shares):g}; expected "
            "shares above 0 that add up to 1."
        )
    if sizes is not None and (len(sizes) != structure.ages or min(sizes) <= 0):
        raise InputError(
            f"population has {len(sizes)} sizes, of which the least is {min(sizes, default=0):g}; "
            f"expected one above 0 for each of the {structure.ages} age groups."
        )
    if people.demography and (counts := people.in_groups(structure).people[0]).min() <= 0:
        raise InputError(
            f"the demography has nobody aged {structure.age_labels[counts.argmin()]} in "
            f"{people.population_year}; expected people in every age group. End age_edges earlier."
        )


def check_mixing(structure: Structure, given: Collection[str]) -> None:
    """Check the keys of `[model]` that a study gives itself against its kind of mixing."""
    if structure.age_mixing == "gaps":
        if "age_gap" in given:
            raise InputError(
                'age_mixing = "gaps" would ignore age_gap. Delete it, and give the gap in years as '
                "gap_mean under [parameters]."
            )
    elif np.any(structure.widths != 5):
        warn(
            "The age groups are not all five years wide. Same-age mixing (EPSa) and age_gap count "
            "groups, not years, so their meaning changes with the groups' width. With "
            'age_mixing = "gaps" it does not.'
        )
