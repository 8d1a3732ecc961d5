"""Programmes as people state them: each does what it says, or the user is told."""

import numpy as np
import pandas as pd
import pytest

import hpvjax
from hpvjax import HpvjaxWarning, InputError
from hpvjax.forecast import caveats
from hpvjax.forecast.basis import ForecastOptions
from hpvjax.forecast.forecast import forecast
from hpvjax.model import groups
from hpvjax.runtime.devices import take
from hpvjax.solvers.solver import Solver
from hpvjax.study.files.loading import with_parameters
from hpvjax.study.files.programme_checks import check_programme
from hpvjax.study.files.programme_files import built_in_programmes, load_programme
from hpvjax.study.files.writing import fingerprint, study_to_toml
from hpvjax.study.scenarios import Horizon, choose_scenarios
from tests.support import DATED_ROWS, DECLARED, small_dated_study

pytestmark = pytest.mark.filterwarnings("error::hpvjax.HpvjaxWarning")
GIRLS = {"sex": "female", "coverage": 0.8, "first_year": 2010}
AT_13 = {"sex": "female", "ages": "13", "uptake": 0.85, "first_year": 2008}
CATCH_UP = {"campaign": [{"sex": "female", "ages": "20-24", "coverage": 0.7, "year": 2025}]}


def study_with(parameters=None, ageing="cohorts", **programme):
    return hpvjax.load_study(
        DECLARED.parent / "small.toml",
        model={"age_edges": [12, 13, 14, 20, 25, 45], "ageing": ageing},
        programme={"efficacy": "efficacy", **programme},
        parameters={
            "age_rates": 1,
            "uptake": 0.3,
            "EPSa": {"formula": "uptake"},
            **(parameters or {}),
        },
        measures={"carriage": {"share": "I", "threshold": 90}},
    )


def centre(study):
    return np.array([[prior.centre for _, prior in study.columns]])


def scenarios_of(study, *programmes, until=2060):
    return choose_scenarios(study, programmes, Horizon(until=until), centre(study))


def at_the_centre(study, scenarios, solver="auto", rtol=1e-4):
    fixed = with_parameters(study, {name: prior.centre for name, prior in study.priors.items()})
    options = ForecastOptions(solver=Solver(solver, rtol), by_age=True)
    return forecast(fixed, scenarios, options, progress=False)


def in_the_last_year(result, table, query):
    rows = table.query(f"programme == 'current' and year == year.max() and {query}")
    by_age = rows.pivot(index="sex", columns="age", values="mean")
    return by_age.loc[["male", "female"], result.study.structure.age_labels]


@pytest.mark.parametrize(
    "programme",
    [
        {"round": [AT_13]},
        {"round": [AT_13 | {"last_year": 2030}]},
        {"round": [AT_13 | {"uptake": [0.1, 0.85]}]},
        {
            "campaign": [
                {"sex": "f", "ages": "13", "coverage": 0.85, "year": y} for y in range(2008, 2020)
            ]
        },
    ],
)
def test_with_groups_a_round_at_one_age_is_refused(programme):
    # A group's mean over the year is (1 - 1/e) of its share just after the round.
    assert 0.85 / (1 - 0.15 / np.e) * (1 - 1 / np.e) == pytest.approx(0.57, abs=0.005)
    with pytest.raises(InputError, match=r"leaves 57% of each cohort of fem.* not 85%.*age = 13"):
        scenarios_of(study_with(ageing="groups", entry=[GIRLS]), programme)
    scenarios_of(study_with(entry=[GIRLS]), programme | {"adds": True})


def test_only_an_estimated_uptake_or_a_stored_run_may_have_such_a_round():
    named = [AT_13 | {"uptake": "uptake"}]
    estimated = study_with({"uptake": "beta(8, 2)"}, "groups", round=named)
    assert "at the priors' means" in " ".join(estimated.describe().split())
    with pytest.raises(InputError, match="leaves 57%"):
        study_with({"uptake": 0.85}, "groups", round=named)
    with pytest.warns(HpvjaxWarning, match="leaves 57%"):
        check_programme(
            with_parameters(estimated, {"uptake": 0.85}), estimated.programme, is_stored=True
        )


def test_a_programme_that_ends_is_said_to_leave_nobody_vaccinated():
    study = study_with(entry=[GIRLS | {"last_year": 2030}])
    assert "In the long run, nobody is vaccinated" in " ".join(study.describe().split())


def test_no_built_in_programme_is_warned_of():
    counted = hpvjax.load_study("hpv6-11")
    us = hpvjax.load_study("us-cancer")
    hpvjax.load_study("australia")
    for name in built_in_programmes():
        if not name.startswith("us-") and not name.endswith("2007"):
            choose_scenarios(counted, [name], Horizon(), centre(counted))
        elif not name.endswith("2007"):
            (*_, scenario) = scenarios_of(us, name)
            assert not any(delivery.kind == "round" for delivery in scenario.own.deliveries)


@pytest.mark.slow
def test_entry_at_an_age_vaccinates_exactly_that_share_of_a_cohort():
    entries = [GIRLS | {"coverage": 0.5}, GIRLS | {"age": 14, "coverage": 0.7}]
    study = study_with(ageing="groups", entry=entries, duration=20)
    result = at_the_centre(study, scenarios_of(study, until=2200))
    share = in_the_last_year(result, result.table, "measure == 'vaccinated'")
    np.testing.assert_allclose(share, [[0] * 5, [50, 50, 85, 85, 85]], atol=0.02)
    people = in_the_last_year(result, result.yearly, "quantity == 'vaccinated'").loc["female"]
    np.testing.assert_allclose(people, 5000 / 33 * np.array([0.5, 0, 0.35, 0, 0]), atol=1e-6)


@pytest.mark.slow
def test_the_settled_shares_are_those_of_a_long_course():
    rounds = [{"sex": "both", "ages": "14-24", "uptake": "uptake", "first_year": 2010}]
    entries = [GIRLS | {"age": 20}]
    study = study_with({"uptake": "beta(3, 7)"}, "groups", entry=entries, round=rounds)
    scenarios = scenarios_of(study, until=2200)
    current = scenarios.reported[-1]
    timeline = current.timeline(study.declaration, scenarios.clock)
    offered = current.shares({"uptake": 0.3})[timeline.lasting.share]
    settled = groups.lasting_protection(study.structure, timeline, offered, np.zeros(1))
    result = at_the_centre(study, scenarios)
    wanted = in_the_last_year(result, result.table, "measure == 'vaccinated'")
    np.testing.assert_allclose(100 * settled[0], wanted, atol=0.05)


def test_new_keys_survive_being_stored(tmp_path):
    study = study_with(entry=[GIRLS | {"age": 13}])
    (tmp_path / "study.toml").write_text(study_to_toml(study), "utf-8")
    assert fingerprint(hpvjax.load_study(tmp_path)) == fingerprint(study)
    assert fingerprint(study) != fingerprint(study_with(entry=[GIRLS | {"age": 14}]))


@pytest.mark.parametrize(
    ("programme", "stopped"),
    [
        (CATCH_UP, "females on entry in 2025"),
        ({"entry": [GIRLS | {"first_year": 2025, "last_year": 2030}]}, "females on entry in 2031"),
        ({"entry": [GIRLS | {"first_year": 2025, "age": 14}]}, "females on entry in 2025"),
        ({"entry": [GIRLS | {"first_year": 2025, "sex": "male"}]}, "females on entry in 2025"),
    ],
)
def test_what_a_programme_stops_is_named_unless_it_adds(programme, stopped):
    study = study_with(entry=[GIRLS])
    with pytest.warns(HpvjaxWarning, match=f"stops vaccinating {stopped}.*adds = true"):
        scenarios_of(study, programme)
    scenarios_of(study, programme | {"adds": True})
    scenarios_of(study, {"entry": [GIRLS | {"first_year": 2025, "coverage": 0.9}]})


def test_a_programme_that_adds_has_its_own_vaccine_and_its_own_entry_holds():
    rounds = [{"sex": "f", "ages": "20-24", "uptake": "uptake", "first_year": 2010}]
    study = study_with({"uptake": "beta(3, 7)"}, entry=[GIRLS | {"sex": "both"}], round=rounds)
    boys = {"sex": "male", "age": 12, "coverage": 0.6, "first_year": 2025, "last_year": 2026}
    scenarios = scenarios_of(study, CATCH_UP | {"adds": True, "efficacy": 0.5, "entry": [boys]})
    scenario = scenarios.reported[-1]
    timeline = scenario.timeline(study.declaration, scenarios.clock)
    shares = scenario.shares({"uptake": 0.3})

    def reached(offers):
        by_layer = timeline.layers.reach(shares[offers.share][..., None])
        return timeline.by_vaccine(offers, by_layer)[..., 0]

    during = reached(take(timeline.offers, (2025 - 2010, 0)))
    np.testing.assert_allclose(during[..., 12], [[0, 0.8], [0.6, 0]])
    np.testing.assert_allclose(during[:, 1, 20], [0.3, 0.7 * (1 - 0.3)])
    for after in map(reached, (take(timeline.offers, (2027 - 2010, 0)), timeline.lasting)):
        np.testing.assert_allclose(after[..., 12], [[0.8, 0.8], [0, 0]])
        np.testing.assert_allclose(after[:, 1, 20], [0.3, 0])


def change(year=2025, **values):
    return {"year": year, "set": values}


@pytest.mark.parametrize(
    "changes",
    [
        [change(TR="0.5 * TR"), change(TR="0.9 * TR")],
        [change(TR="0.5 * TR"), change(TRf="0.9 * TR")],
        [change(TR_f="0.5 * TR"), change(TRf="0.9 * TR")],
        [change(TRf="0.5 * TR", TR="0.9 * TR")],
    ],
)
def test_a_change_that_its_own_programme_overrides_is_refused(changes):
    with pytest.raises(InputError, match="overrides what change 1 does to TR"):
        scenarios_of(study_with(entry=[GIRLS]), {"change": changes})


def test_a_change_that_takes_the_place_of_the_studys_is_warned_of():
    study = study_with(entry=[GIRLS], change=[change(2030, TR="0.5 * TR")])
    with pytest.warns(HpvjaxWarning, match="overrides what the current programme's change 1"):
        scenarios_of(study, {"change": [change(TR="0.9 * TR")]})


def test_changes_that_all_have_their_effect_get_no_warning():
    changes = [change(TR="0.5 * TR", TRf="0.9 * TR"), change(2030, TRm=0.3), change(2030, TRf=0.2)]
    assert (
        len(scenarios_of(study_with(entry=[GIRLS]), {"change": changes}).reported[-1].changes) == 3
    )


@pytest.mark.parametrize(
    "keys", [{"efficacy": 0.3}, {"duration": 5}, {"protection": "leaky"}, {"month": 7}]
)
def test_a_vaccines_keys_beside_changes_alone_are_warned_of(keys):
    with pytest.warns(HpvjaxWarning, match=f"no use for {next(iter(keys))}"):
        load_programme(keys | {"change": [change(TR=0.1)]})


@pytest.mark.slow
def test_results_do_not_depend_on_the_other_programmes():
    study = study_with(entry=[GIRLS])
    early = {"name": "early", "change": [change(1990, TR="0.9 * TR")]}

    alone, beside = (
        at_the_centre(study, scenarios_of(study, *others, CATCH_UP | {"adds": True}, until=2130))
        for others in ([], [early])
    )
    own = [
        x.impact.query("programme == 'programme'").reset_index(drop=True) for x in (alone, beside)
    ]
    is_start = (
        own[0]["quantity"] == "year_below_threshold"
    )  # each forecast's own, as it is always met
    pd.testing.assert_frame_equal(own[0][~is_start], own[1][~is_start], rtol=1e-8)
    assert np.isfinite(own[0].query("quantity == 'years_to_equilibrium'")["mean"]).all()
    assert "always met" in repr(alone) and "always met" in repr(beside)


@pytest.mark.slow
def test_every_solver_follows_an_infection_that_nearly_dies_out_and_says_that_it_returns():
    study = study_with(entry=[GIRLS | {"coverage": 0.1}])
    pause = {"change": [change(TR="0.01 * TR"), change(2060, TR="TR")]}
    scenarios = scenarios_of(study, pause, until=2130)
    solvers = ("auto", 1e-8), ("kvaerno", 1e-6), ("auto", 1e-4)
    results = [at_the_centre(study, scenarios, *solver) for solver in solvers]
    exact, *others = (x.draws["headline"].sel(programme="programme").data.ravel() for x in results)
    assert exact.min() < 1e-12 and exact[-1] > 1
    np.testing.assert_allclose(np.sum(others, axis=1), exact.sum(), 1e-3)
    (line,) = results[-1].notes
    assert "returns from less than one person" in line
    assert not at_the_centre(study, scenarios_of(study, pause, until=2062)).notes


def test_a_forecast_names_what_the_data_did_not_test():
    def lines(rows):
        study = small_dated_study(rows)
        draws = study.draw_from_prior(np.random.default_rng(0), 2000)
        draws[:, study.labels.index("TR")] = 0.8
        return caveats.untested(study, scenarios_of(study), draws)

    tested, *_, unnarrowed = lines(DATED_ROWS)
    assert "protection lasts for life" in tested and "numbers of partners" in tested
    assert "barely narrowed" in unnarrowed and "duration" in unnarrowed
    assert "stated efficacy" not in tested
    untested, *_, record = lines(DATED_ROWS.iloc[[0, 1, 3]])
    assert "stated efficacy" in untested and "this study lacks" in record
