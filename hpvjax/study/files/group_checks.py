"""Checks of what groups of types may have for themselves, and of what they must share."""

import contextlib
from collections.abc import Collection, Iterable, Iterator, Mapping, Sequence

from hpvjax.errors import InputError, suggest, warn
from hpvjax.likelihoods import LIKELIHOODS
from hpvjax.model.dynamics import Declaration
from hpvjax.model.parameters import AGE_PREFERENCES, OF_THE_PAPER, always_used, define, stem
from hpvjax.model.structure import Structure
from hpvjax.study.files.names import Given, Selection, Use, is_among, report_unused, uses_of_change
from hpvjax.study.files.schema import ModelSection, StudyFile
from hpvjax.study.files.screening_files import Pathways, chances_in
from hpvjax.study.files.type_groups import KEYS
from hpvjax.study.groups import as_seen_by, overlap, own_settings, split_name
from hpvjax.study.programmes import Change, Programme
from hpvjax.study.study import Study

_OF_A_TYPE = ("TR", "initial_infected")  # the model reads these by name, but not for its mixing


def check_shared(
    declaration: Declaration,
    likelihood: str,
    given: Mapping[str, Given],
    programme: Programme | None,
    pathways: Pathways,
) -> None:
    """Refuse a group's own parameter wherever all groups must have the same value.

    The model takes these values from the first group, so any other group's would be ignored.
    """
    changes = programme.changes if programme else ()
    needs = [(use, what, changes) for use, what in _shared_in_the_model(declaration)]
    for chance in chances_in(pathways, shared_only=True):
        needs += [(use, use.where, changes) for use in chance.uses]
    for name in LIKELIHOODS[likelihood].parameters:
        needs.append((Use(name, "", ()), f"the likelihood's parameter {name}", ()))
    for name in programme.named_shares if programme else ():
        needs.append((Use(name, "", ()), f"the coverage '{name}'", ()))

    for use, what in _of_the_mixing(declaration.structure):
        for name, route in _inputs(use, given, declaration.structure, changes):
            if name == declaration.structure.stratum:
                raise InputError(
                    f"{name} goes into {what}{route}, and partners are chosen without regard to "
                    f'the stratum. Use it in the flows, as in "force * (1 + {name})".'
                )

    for group in declaration.groups:
        own = own_settings(group.name, given)
        if not own:
            continue
        seen = as_seen_by(group.name, given)
        for use, what, changes in needs:
            for name, route in _inputs(use, seen, declaration.structure, changes):
                if name in own:
                    is_direct = not route and is_among(use.name, [name])
                    acts = "sets" if is_direct else "goes into"
                    raise InputError(
                        f"types.{group.name}: its own {name} {acts} {what}{route}, which cannot "
                        f"differ by group. Expected one {name} for all groups, under [parameters]."
                    )


def _of_the_mixing(structure: Structure) -> Iterator[tuple[Use, str]]:
    for name in (*always_used(structure), *AGE_PREFERENCES):
        if name not in _OF_A_TYPE:
            yield Use(name, "", define(name).varies_by), f"the mixing parameter {name}"


def _shared_in_the_model(declaration: Declaration) -> Iterator[tuple[Use, str]]:
    """Yield each name that the mixing or an `explained` reads, and what messages call that."""
    yield from _of_the_mixing(declaration.structure)
    for measure in declaration.measures:
        for name in measure.explained.names:
            yield Use(name), f"measures.{measure.name}.explained"


def _inputs(
    use: Use, given: Mapping[str, Given], structure: Structure, changes: Sequence[Change]
) -> Iterator[tuple[str, str]]:
    """Yield each parameter that a use depends on, with the words for any change that it takes."""
    before = _reached([use], given, structure)
    for name in before:
        yield name, ""
    for change in changes:
        for changed, formula in change.settings:
            if is_among(changed, before):
                for name in _reached(uses_of_change(changed, formula), given, structure):
                    yield name, f" (through {change.label}, which sets {changed})"


def _reached(uses: Iterable[Use], given: Mapping[str, Given], structure: Structure) -> list[str]:
    """Return the parameters, and any stratum, that these uses come to. Others report any fault."""
    selection = Selection(given, structure)
    for use in uses:
        with contextlib.suppress(InputError):
            selection.add([use])
    return [*selection.parameters, *[structure.stratum] * selection.uses_stratum]


def report_unused_settings(study: Study, unused: Sequence[str], given: Mapping[str, Given]) -> None:
    """Refuse or warn of each of the given settings that the study has no use for."""
    replaced = [name for name in unused if _overriders(name, study.parameters)]
    # A parameter that only their formulas use is no mistake either.
    behind = _reached(map(Use, replaced), own_settings("", given), study.structure)
    overridden = [name for name in unused if name in (*replaced, *behind)]
    others = [name for name in unused if name not in overridden]
    for name in others:
        _refuse_key_of_group(study, name)
    report_unused(others, [split_name(name)[0] for name in study.parameters], study.likelihood)
    for name in replaced:
        own = ", ".join(_overriders(name, study.parameters))
        warn(f"The shared {name} is unused, as each group that needs it has its own. See {own}.")
    for name in overridden:
        if name not in replaced:
            warn(f"The shared {name} is unused: it is only in formulas that every group replaces.")


def _refuse_key_of_group(study: Study, name: str) -> None:
    """Refuse a group's unused key, unless it is one of the paper's parameters."""
    key, group = split_name(name)
    if not group or stem(key) in OF_THE_PAPER:
        return
    hint = suggest(key, [*as_seen_by(group, study.parameters), *KEYS])
    if key in ModelSection.model_fields:
        hint = "It belongs under [model], which all groups share."
    elif key in StudyFile.model_fields:
        hint = "It belongs at the top of the file, above every [section]."
    raise InputError(f"types.{group}: unknown parameter '{key}': nothing uses it. {hint}")


def check_groups_left_out(names: Collection[str], parameters: Collection[str]) -> None:
    """Refuse a shared name that is set anew and reaches no group, and warn if it misses some."""
    kept = [name for name in parameters if name not in names]
    for name in names:
        own = ", ".join(_overriders(name, kept))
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


def _overriders(shared: str, parameters: Iterable[str]) -> list[str]:
    """Return the groups' own parameters that take a shared one's place, for either sex."""
    split = {name: split_name(name) for name in parameters}
    return [name for name, (bare, group) in split.items() if group and overlap(bare, shared)]
