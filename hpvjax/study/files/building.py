"""Build a study from the merged keys of its files."""

from dataclasses import replace

from hpvjax.errors import InputError, located
from hpvjax.likelihoods import LIKELIHOODS
from hpvjax.model.formulas import Formula
from hpvjax.model.history import VACCINATED
from hpvjax.model.parameters import default_values, place
from hpvjax.model.scope import GROUP_NAMES
from hpvjax.model.types import TypeGroup
from hpvjax.study.files import declarations, names, screening_files
from hpvjax.study.files.group_checks import check_shared
from hpvjax.study.files.layers import Layer
from hpvjax.study.files.names import Given, PlacedFormula, Settings
from hpvjax.study.files.schema import structure_and_people
from hpvjax.study.files.screening_checks import check_stratum
from hpvjax.study.files.type_groups import check_groups_exist
from hpvjax.study.groups import for_each_group, names_in, own_settings, split_name
from hpvjax.study.priors import Prior
from hpvjax.study.programmes import Programme
from hpvjax.study.settings import Parameter
from hpvjax.study.study import Study
from hpvjax.study.vaccines import FromTrials
from hpvjax.tables import no_rows


def build_study(settings: Layer) -> Study:
    """Build a study from its merged layers, as yet without a name or data."""
    structure, people = structure_and_people(settings)
    history, measures = declarations.built_in(structure.seropositivity)
    if "history" in settings:
        if history != declarations.built_in()[0]:
            raise InputError(
                f'seropositivity = "{structure.seropositivity}" is a history of its own, so it '
                'cannot go with a [history]. Set seropositivity = "while-immune" under [model].'
            )
        with located(settings["history"].origin):
            history = declarations.build_history(settings["history"].setting)
    programme = settings.get("programme")
    defaults = {name: Given(x) for name, x in default_values(structure).items()}
    given = names.override(defaults, settings["parameters"])
    known = [*GROUP_NAMES, structure.stratum, *(split_name(name)[0] for name in given)]
    earlier = settings.get("earlier_screening", {})
    screening = screening_files.suiting(earlier, history.compartments, known)
    # The tests and pathways of the study's own programme are the study's.
    screening |= settings["screening"] | (programme.screening if programme else {})
    history = screening_files.with_moves(history, screening)
    declarations.warn_of_unreached(history)
    if "history" in settings or "measures" in settings:
        table, origin, _ = settings.get("measures") or Given(
            declarations.measures_as_settings(measures),
            "there is no [measures], so the paper's apply",
        )
        with located(origin):
            measures = declarations.build_measures(table, history)
    likelihood = settings.get("likelihood", "paper")
    types = settings.get("types", ())
    if people.stratum:
        check_stratum(people.stratum, structure, measures, likelihood, given)
        measures = (*measures, people.stratum.measure)
    if programme:
        with located("programme"):
            # The priors of past screening become parameters, unless those give a value already.
            screening, named = screening_files.with_priors_named(screening, programme)
            given |= {x: Given(p, note=note) for x, (p, note) in named.items() if x not in given}
            programme = replace(programme.for_types(types), screening={})
            programme = screening_files.in_study(programme, structure, history, screening)
            programme = _own_programme(programme, likelihood, given)
            programme.check_vaccines(types)
            programme.check_against(structure)
        measures = (*measures, VACCINATED)
    study = Study(
        name="",
        description=settings.get("description", ""),
        structure=structure,
        people=people,
        history=history,
        measures=measures,
        parameters={},
        likelihood=likelihood,
        data=no_rows(),
        programme=programme,
        types=types,
        economics=settings.get("economics"),
        nobody_vaccinated=settings.get("nobody_vaccinated", False),
        screening=screening,
    )
    study = with_settings(study, given)
    return replace(study, notes={name: given[name].note for name in study.parameters})


def _own_programme(programme: Programme, likelihood: str, given: dict[str, Given]) -> Programme:
    """Check a study's programme, and move a prior for its efficacy into `given`."""
    if not LIKELIHOODS[likelihood].takes_years:
        raise InputError(
            f"the likelihood '{likelihood}' cannot take calendar years. Set likelihood = "
            '"intervals".'
        )
    if not programme.in_calendar_years:
        raise InputError(
            f"{programme.name} counts its years from 0. A study's own programme is what took "
            "place, so it needs calendar years, such as first_year = 2007."
        )
    if isinstance(programme.vaccine.efficacy, Prior):
        if "efficacy" in given and given["efficacy"].origin is None:
            raise InputError(
                "it has a prior for efficacy, and so has [parameters]. Give one of them."
            )
        given["efficacy"] = Given(programme.vaccine.efficacy)
        programme = replace(programme, vaccine=replace(programme.vaccine, efficacy="efficacy"))
    for delivery in programme.deliveries:
        vaccine = programme.vaccine_of(delivery)
        for prior in (*vaccine.efficacies, vaccine.duration):
            if isinstance(prior, Prior) and not isinstance(prior, FromTrials):
                is_duration = prior is vaccine.duration
                key, name = ("duration", "protected") if is_duration else ("efficacy", "cross")
                raise InputError(
                    f"{delivery.label}: its {key} has the prior {prior}, which needs a name to "
                    f'be fitted. Write a name such as "{name}" in its place, and give {name} = '
                    f'"{prior}" under [parameters].'
                )
    return programme


def with_settings(study: Study, given: Settings) -> Study:
    """Return the study with those of the given parameters that anything in it uses."""
    check_groups_exist(given, study.types)
    pathways = screening_files.all_pathways(study.screening, study.history)
    others = list(screening_files.chances_in(pathways))
    if study.programme:
        others += [PlacedFormula("programme", Formula(x), ()) for x in study.programme.named]
        others += names.formulas_of_changes(study.programme.changes, "programme: ")

    def select_for(group: TypeGroup) -> dict[str, Parameter]:
        seen = names_in(group.name, given)
        noise = [PlacedFormula("", Formula(x), ()) for x in study.noise_names if x in seen]
        used = [*names.of_the_model(study, seen), *others, *noise]
        selected = names.select(used, {x: given[name] for x, name in seen.items()}, study.structure)
        return {seen[x]: parameter for x, parameter in selected.items()}

    built = {x: p for own in for_each_group(study.type_groups, select_for) for x, p in own.items()}
    # The shared parameters come first, and then each group's own.
    shared = [name for name in sorted(own_settings("", given), key=place) if name in built]
    study = replace(study, parameters={name: built[name] for name in shared} | built)
    check_shared(study, study.programme, pathways)
    return study
