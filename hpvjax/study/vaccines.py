"""A vaccine: what it protects against, how well and how long, and what it takes."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import TypeAlias

from hpvjax.model.types import TypeGroup, by_number
from hpvjax.study.priors import Prior
from hpvjax.study.unknowns import Unknown, as_unknown

Number: TypeAlias = float | str  # or the name of one of the study's parameters
Efficacy: TypeAlias = Number | Prior
ByType: TypeAlias = tuple[tuple[tuple[int, ...], Efficacy], ...]  # types, each with their efficacy

PRODUCTS = {
    "bivalent": (16, 18),
    "quadrivalent": (6, 11, 16, 18),
    "nonavalent": (6, 11, 16, 18, 31, 33, 45, 52, 58),
}
PRODUCT_EFFICACY = 0.95
EVERY_TYPE = 0  # in a table of efficacy, it stands for each type that has no entry of its own


class FromTrials(Unknown):
    """An efficacy that all products share. A forecast draws it, and a fit takes its mean."""

    centre = PRODUCT_EFFICACY


TRIALS = (
    "Against persistent HPV-16/18, IARC's Indian cohort found 94.8% (90.0 to 97.3) after two doses "
    "(Malvi et al. 2024, doi:10.1093/jncimonographs/lgae042), and the same is assumed of HPV-6/11. "
    "Against seven types, KEN SHE found 95.5% (89.0 to 98.2) after one dose of the nonavalent "
    "vaccine (Barnabas et al. 2023, doi:10.1038/s41591-023-02658-0)."
)
_FROM_TRIALS = {
    member: FromTrials("beta", shapes, meaning=f"vaccines' efficacy against HPV-{by_number(types)}")
    for types, shapes in (
        ((6, 11), (114, 6)),
        ((16, 18), (114, 6)),
        ((31, 33, 45, 52, 58), (76, 4)),
    )
    for member in types
}


@dataclass(frozen=True)
class Vaccine:
    """The fields are keys of a programme file. None stands for what was not given."""

    efficacy: Efficacy | ByType | None = None
    protection: str | None = None
    duration: Number | Prior | None = None  # of protection, in years; else for life
    lasts: int | None = None  # years before any of it wanes
    vaccine: str | None = None  # one of `PRODUCTS`
    doses: float | None = None  # for each person; by default 1
    price: float | Prior | None = None  # of a dose

    @property
    def is_stated(self) -> bool:
        """Whether it says what it protects against."""
        return self.efficacy is not None or self.vaccine is not None

    @property
    def is_by_type(self) -> bool:
        return self.vaccine is not None or isinstance(self.efficacy, tuple)

    @property
    def is_leaky(self) -> bool:
        return self.protection != "all-or-nothing"

    @property
    def doses_each(self) -> float:
        return 1.0 if self.doses is None else self.doses

    @property
    def by_type(self) -> dict[int, Efficacy]:
        """The product's table, as `efficacy` amends it. A single value is for all of its types."""
        table: dict[int, Efficacy] = {}
        if self.vaccine is not None:
            table = {member: _FROM_TRIALS[member] for member in PRODUCTS[self.vaccine]}
            if not isinstance(self.efficacy, tuple | None):
                table = dict.fromkeys(table, self.efficacy)
        if isinstance(self.efficacy, tuple):
            stated = {member: value for members, value in self.efficacy for member in members}
            table = stated if EVERY_TYPE in stated else table | stated
        return table

    @property
    def efficacies(self) -> list[Efficacy]:
        """These are all the efficacies that it has, against any type."""
        if self.is_by_type:
            return list(self.by_type.values())
        return [] if isinstance(self.efficacy, tuple | None) else [self.efficacy]

    def efficacy_against(self, member: int) -> Efficacy:
        if not self.is_by_type:
            return self.efficacies[0]
        table = self.by_type
        return table.get(member, table.get(EVERY_TYPE, 0.0))

    @property
    def product(self) -> str:
        """What it is called. Two vaccines are one product if they are called the same."""
        members = tuple(sorted(member for member, x in self.by_type.items() if x != 0))
        if name := self.vaccine or {types: x for x, types in PRODUCTS.items()}.get(members):
            return f"the {name} vaccine"
        is_against_some = members and EVERY_TYPE not in members
        return f"the vaccine against {_types(members)}" if is_against_some else "the vaccine"

    def with_unknowns(self) -> "Vaccine":
        """Return it with each prior as an unknown, named so that the same vaccine shares it."""
        if not any(type(x) is Prior for x in (*self.efficacies, self.duration, self.price)):
            return self

        def against(members: Sequence[int], efficacy: object) -> Efficacy:
            which = "" if EVERY_TYPE in members else f" against {_types(members)}"
            return as_unknown(efficacy, f"efficacy of {self.product}{which}")

        efficacy: Efficacy | ByType
        if isinstance(self.efficacy, tuple):
            efficacy = tuple((members, against(members, x)) for members, x in self.efficacy)
        else:
            efficacy = against(list(self.by_type) or [EVERY_TYPE], self.efficacy)
        whose = self.product
        if whose == "the vaccine":  # only its efficacy tells it from another
            whose += f" with efficacy {self._efficacy_in_words()}"
        # Products share their waning, or chance alone would seem a reason to prefer one.
        schedule = "vaccination" if self.doses is None else self._doses_in_words()
        return replace(
            self,
            efficacy=efficacy,
            duration=as_unknown(self.duration, f"how long protection lasts after {schedule}"),
            price=as_unknown(self.price, f"price of {whose}"),
        )

    def within(self, programmes: "Vaccine") -> "Vaccine":
        """Return the programme's vaccine, with this delivery's own keys in place of its.

        The programme's `efficacy` is that of its own product, so another product does not take it.
        """
        if self.vaccine not in (None, programmes.vaccine):
            programmes = replace(programmes, efficacy=None)
        return replace(programmes, **self.given())

    def given(self) -> dict:
        return {key: value for key, value in vars(self).items() if value is not None}

    def __str__(self) -> str:
        parts = [f"the {self.vaccine} vaccine"] if self.vaccine else []
        parts.append(f"efficacy {self._efficacy_in_words()}")
        parts.append("leaky" if self.is_leaky else "all-or-nothing")
        parts.append(self._duration_in_words())
        if self.doses is not None:
            parts.append(self._doses_in_words())
        if self.price is not None:
            parts.append(f"at {_written(self.price)} a dose")
        return ", ".join(parts)

    def _duration_in_words(self) -> str:
        if self.duration is None:
            return "for life"
        years, prior = _written(self.duration), ""
        if isinstance(self.duration, Prior):
            low, high = self.duration.quantile([0.025, 0.975])
            years, prior = f"{low:,.0f} to {high:,.0f}", f" (95% of the prior {years})"
        if self.lasts:
            return f"for {self.lasts} years and then a mean of {years} more{prior}"
        return f"for a mean of {years} years{prior}"

    def _doses_in_words(self) -> str:
        return "1 dose" if self.doses == 1 else f"{self.doses:g} doses"

    def _efficacy_in_words(self) -> str:
        if not self.is_by_type:
            return _written(self.efficacies[0])
        members: dict[str, list[int]] = {}
        for member, efficacy in self.by_type.items():
            members.setdefault(_written(efficacy), []).append(member)
        return " and ".join(f"{x} against {_types(types)}" for x, types in members.items())


def usual_vaccine(groups: Sequence[TypeGroup]) -> Vaccine:
    """Return the narrowest product for a study's types, or an efficacy where they are pooled."""
    if not groups:
        return Vaccine(PRODUCT_EFFICACY)
    members = {member for group in groups for member in group.members}
    if members & {6, 11}:
        return Vaccine(vaccine="quadrivalent")
    return Vaccine(vaccine="bivalent" if members & {16, 18} else "nonavalent")


def _types(members: Sequence[int]) -> str:
    return "every type" if EVERY_TYPE in members else f"HPV-{by_number(members)}"


def _written(number: Efficacy) -> str:
    if isinstance(number, str):
        return f"as the parameter '{number}'"
    if isinstance(number, FromTrials):
        return f"about {number.centre:g}"
    return str(number) if isinstance(number, Prior) else f"{number:g}"
