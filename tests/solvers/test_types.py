"""Several types in one course, against an independent implementation and against invariants."""

import json

import numpy as np
import pytest

import hpvjax
from hpvjax.model.clock import Clock
from hpvjax.solvers.solver import Solver
from hpvjax.study.scenario import Scenario
from tests.solvers import courses
from tests.solvers.courses import USUAL
from tests.support import DATED_PROGRAMME, DECLARED, TYPED, typed_study

EXPECTED = json.loads((TYPED / "expected.json").read_text())
pytestmark = pytest.mark.filterwarnings("ignore::hpvjax.HpvjaxWarning")


def yearly_means(study, until, solver=USUAL):
    return courses.yearly_means(study, [study.programme], until, solver)


def small(types, efficacy=None, **options):
    efficacy = efficacy or ({"all": "efficacy"} if types else "efficacy")
    programme = DATED_PROGRAMME | {"efficacy": efficacy, "month": 1}
    parameters = {"EPSa": {"formula": "0.3 + 0 * efficacy"}}
    return hpvjax.load_study(
        DECLARED.parent / "small.toml",
        programme=programme,
        types=types,
        parameters=parameters,
        **options,
    )


def test_the_steps_of_groups_match_the_reference(tmp_path):
    study = typed_study(tmp_path, data=None)
    found = yearly_means(study, 2030, Solver(rtol=1e-7))
    names = [type_set.name for type_set in study.reported_types]
    measures = [measure.name for measure in study.measures]
    for year, by_measure in {"2007": EXPECTED["equilibrium"], **EXPECTED["yearly_means"]}.items():
        for measure, by_type in by_measure.items():
            for name, wanted in by_type.items():
                own = found[int(year) - 2007, names.index(name), measures.index(measure)]
                np.testing.assert_allclose(own, wanted, 1e-6 if year == "2007" else 1e-4, 1e-9)


@pytest.mark.slow
def test_a_simulation_matches_the_reference(tmp_path):
    result = hpvjax.simulate(typed_study(tmp_path, data=None), until=2030)
    assert result.R0_by_type == pytest.approx(EXPECTED["R0"], rel=1e-6)
    assert list(result.states["type"]) == ["hpv16", "hpv18", "31/45", "33"]
    table = result.observables.set_index(["year", "measure", "type"]).sort_index()
    for year, by_measure in EXPECTED["yearly_means"].items():
        for measure, by_type in by_measure.items():
            for name, wanted in by_type.items():
                found = table.loc[int(year), measure, name]["value"]
                np.testing.assert_allclose(found, np.ravel(wanted), rtol=1e-5, atol=1e-9)
    people = result.states["people"].sum(["compartment", "status"])
    np.testing.assert_allclose(people, people.isel(year=0, type=0).broadcast_like(people))


@pytest.mark.slow
def test_a_group_of_two_equals_two_groups_of_one_and_one_group_equals_no_types():
    pooled = yearly_means(small(None), 2015)[:, 0]
    alone = yearly_means(small({"a": {"members": [16]}}), 2015)[:, 0]
    np.testing.assert_array_max_ulp(alone, pooled, 4)  # two compiled programs round differently
    together = yearly_means(small({"a": {"members": [16, 18]}}), 2015)[:, 0]
    apart = yearly_means(small({"a": {"members": [16]}, "b": {"members": [18]}}), 2015)[:, 0]
    np.testing.assert_allclose(together, apart, rtol=1e-10)
    np.testing.assert_allclose(together[:, 0], 2 * pooled[:, 0], rtol=1e-10)
    assert (together[:, 1] < 2 * pooled[:, 1]).all() and (together[:, 1] > pooled[:, 1]).all()


def test_alike_members_are_solved_once_and_untouched_ones_not_at_all():
    study = small({"a": {"members": [16, 18, 31]}, "b": {"members": [35, 39]}}, {"16/18": 0.9})
    scenario = Scenario.of("current", study.programme)
    timeline = scenario.timeline(study.declaration, Clock.calendar(2005, 2008))
    assert [batch.members for batch in timeline.batches] == [(16, 18), (31,), (35, 39)]
    assert timeline.order[0] == 0 and timeline.solves.tolist() == [0, 0, 1, 1]
    means = yearly_means(study, 2015)
    np.testing.assert_allclose(
        means[:, 2, :2], np.broadcast_to(means[0, 2, :2], means[:, 2, :2].shape)
    )
    assert (means[-1, 1, 0] > means[0, 1, 0] / 3).all()  # HPV-31 is left
