"""Check that groups of types share what they must, and that every setting takes effect."""

import contextlib
from collections.abc import Collection, Iterable, Iterator, Mapping, Sequence

from hpvjax.errors import InputError, located, suggest, warn
from hpvjax.model.formulas import Formula
from hpvjax.model.parameters import OF_THE_PAPER, PARAMETERS, stem
from hpvjax.study.files.names import (
    PlacedFormula,
    Settings,
    formulas_of_changes,
    is_among,
    read_by_name,
    select,
)
from hpvjax.study.files.schema import ModelSection, StudyFile
from hpvjax.study.files.screening_files import Pathways, chances_in
from hpvjax.study.files.type_groups import KEYS
from hpvjax.study.groups import as_seen_by, overlap, own_settings, split_name
from hpvjax.study.programmes import Change, Programme
from hpvjax.study.settings import Parameter, inputs_of
from hpvjax.study.study import Study

_OF_A_TYPE = ("TR", "initial_infected")  # the model reads these by name, but not for its mixing


def check_shared(study: Study, programme: Programme | None, pathways: Pathways) -> None:
    """Refuse a group's own parameter where all groups need one value, and a stratum in the mixing.

    The model takes these values from the first group, so any other group's would be ignored.
    """
    mixing = [
        placed._replace(where=f"the mixing parameter {placed.formula.tree}")
        for placed in read_by_name(study.structure, [split_name(x)[0] for x in study.parameters])
        if placed.formula.tree not in _OF_A_TYPE
    ]
    explained = [PlacedFormula(f"measures.{x.name}.explained", x.explained) for x in study.measures]
    numbers = {name: f"the likelihood's parameter {name}" for name in study.noise_names}
    numbers |= {x: f"the coverage '{x}'" for x in (programme.named_shares if programme else ())}
    changes = programme.changes if programme else ()
    needs = [(x, changes) for x in (*mixing, *explained, *chances_in(pathways, shared_only=True))]
    needs += [(PlacedFormula(what, Formula(name), ()), ()) for name, what in numbers.items()]

    for group in study.type_groups:
        parameters, own = study.parameters_of(group), own_settings(group.name, study.parameters)
        for placed, changes in needs:
            for name, route in _inputs(placed, parameters, changes):
                if name == study.structure.stratum and placed in mixing:
                    raise InputError(
                        f"{name} goes into {placed.where}{route}, and partners are chosen without "
                        f'regard to the stratum. Use it in the flows, as in "force * (1 + {name})".'
                    )
                if name in own:
                    is_direct = not route and is_among(name, placed.formula.names)
                    acts = "sets" if is_direct else "goes into"
                    raise InputError(
                        f"types.{group.name}: its own {name} {acts} {placed.where}{route}, which "
                        f"cannot differ by group. Expected one {name} for all groups, under "
                        "[parameters]."
                    )


def _inputs(
    placed: PlacedFormula, parameters: Mapping[str, Parameter], changes: Sequence[Change]
) -> Iterator[tuple[str, str]]:
    """Yield each name that a formula depends on, with the words for any change that it takes."""
    before = inputs_of(placed.formula.names, parameters, placed.sexes)
    yield from ((name, "") for name in before)
    for change in changes:
        for new in formulas_of_changes([change]):
            if is_among(new.sets, before):
                for name in inputs_of(new.formula.names, parameters, new.sexes):
                    yield name, f" (through {change.label}, which sets {new.sets})"


def report_unused(study: Study, unused: Sequence[str], given: Settings) -> None:
    """Refuse or warn of each of the given settings that the study has no use for."""
    replaced = {name: own for name in unused if (own := _overriders(name, study.parameters))}
    overridden = set(replaced)
    for name in replaced:  # a parameter that only their formulas use is no mistake either
        with contextlib.suppress(InputError):
            shared = own_settings("", given)
            overridden.update(select([PlacedFormula("", Formula(name))], shared, study.structure))
    others = [name for name in unused if name not in overridden]
    for name in others:
        if stem(name) not in OF_THE_PAPER:
            _refuse_unused(study, name)
    if others:
        names = " or ".join(others)
        warn(f"This model and the likelihood '{study.likelihood}' have no use for {names}.")
    for name, own in replaced.items():
        warn(f"The shared {name} is unused, as each group that needs it has its own. See {own}.")
    for name in unused:
        if name in overridden and name not in replaced:
            warn(f"The shared {name} is unused: it is only in formulas that every group replaces.")


def _refuse_unused(study: Study, name: str) -> None:
    key, group = split_name(name)
    used = [split_name(x)[0] for x in study.parameters]
    known = [*as_seen_by(group, study.parameters), *KEYS] if group else [*used, *OF_THE_PAPER]
    hint = suggest(key, known)
    if key in ModelSection.model_fields:
        hint = "It belongs under [model]."
    elif key in StudyFile.model_fields:
        hint = "It belongs at the top of the file, above every [section]."
    with located(group and f"types.{group}"):
        if key in PARAMETERS:
            raise InputError(f"nothing uses {key}. It is for {PARAMETERS[key].needs}.")
        raise InputError(f"unknown parameter '{key}': nothing uses it. {hint}")


def check_groups_left_out(names: Collection[str], parameters: Collection[str]) -> None:
    """Refuse a shared name that is set anew and reaches no group, and warn if it misses some."""
    kept = [name for name in parameters if name not in names]
    for name in names:
        own = _overriders(name, kept)
        if own and name not in parameters:
            raise InputError(
                f"the new {name} would change nothing, as each group that needs it has its own. "
                f"Set {own} in its place."
            )
        if own:
            warn(
                f"The new {name} does not apply where a group has its own. To change those too, "
                f"set {own}."
            )


def _overriders(shared: str, parameters: Iterable[str]) -> str:
    """List the groups' own parameters that take a shared one's place, for either sex."""
    split = {name: split_name(name) for name in parameters}
    return ", ".join(x for x, (bare, group) in split.items() if group and overlap(bare, shared))
