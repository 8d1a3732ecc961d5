"""Changes to parameters, standardised rates, thresholds and real counts."""

import re
from dataclasses import replace

import numpy as np
import pytest

import hpvjax
from hpvjax import InputError
from hpvjax.model.population import standard_weights
from hpvjax.model.structure import WHO_STANDARD, Structure
from hpvjax.report.forecast_page import forecast_page
from hpvjax.storage.run_folder import study_files
from hpvjax.study.files.writing import fingerprint
from hpvjax.study.scenarios import Horizon, choose_scenarios
from tests.support import DATED_PROGRAMME, DATED_ROWS, DECLARED, small_dated_study

GOAL = {"standard": "who", "threshold": 6, "sex": "female"}


def changing(year, name="changed", **values):
    return {"name": name, "change": [{"year": year, "set": values}]}


def with_goal(programme=DATED_PROGRAMME, **keys):
    return hpvjax.load_study(
        DECLARED.parent / "small.toml",
        data=DATED_ROWS,
        programme=programme,
        model={"population_size": 2e6},
        measures={"incidence": {"rate": "S -> I", **keys}, "carriage": {"share": "I"}},
    )


@pytest.fixture(scope="module")
def forecast():
    study = with_goal(DATED_PROGRAMME | changing(2010, duration="0.9 * duration"), **GOAL)
    fit = hpvjax.calibrate(study, iterations=200, progress=False)
    scenarios = [changing(2020, "same", TR="TR", EPSr=0.3), changing(2020, "safer", TR="TR / 2")]
    return hpvjax.vaccinate(fit, scenarios, until=2060, draws=40, by_age=True, progress=False)


def course(forecast, sex="female", age="all"):
    rows = forecast.table.query(f"measure == 'incidence' and sex == '{sex}' and age == '{age}'")
    return rows.pivot(index="year", columns="programme", values="mean")


@pytest.mark.release
def test_a_change_to_its_own_value_changes_nothing_and_none_keeps_the_studys(forecast):
    rates = course(forecast)
    np.testing.assert_allclose(rates["same"], rates["current"], rtol=1e-10)
    np.testing.assert_allclose(rates["safer"].loc[:2019], rates["current"].loc[:2019], rtol=1e-10)
    assert rates["safer"][2020] < 0.6 * rates["current"][2020]
    assert (
        rates["none"][2009]
        == pytest.approx(rates["none"][2000])
        != pytest.approx(rates["none"][2030], rel=0.01)
    )
    means = forecast.summary().set_index(["quantity", "programme"])["mean"]
    assert means["vaccinated"]["safer"] == pytest.approx(means["vaccinated"]["current"])
    assert np.ptp(means["R0"]) < 1e-9
    assert means["reproduction_number"]["safer"] == pytest.approx(
        means["reproduction_number"]["current"] / 2
    )


@pytest.mark.slow
def test_a_change_run_long_reaches_the_changed_models_equilibrium():
    study = hpvjax.load_study("hpv6", parameters={"TRm": 0.6, "TRf": 0.8, "DIf": 20})
    programme = changing(0, TR="0.9 * TR", DAIm=2, DIf="DIf / 2", EPSr=0.2)
    late = hpvjax.simulate(study, years=400, programme=programme, rtol=1e-6).states["people"]
    changed = {"TRm": 0.54, "TRf": 0.72, "DAIm": 2, "DIf": 10, "EPSr": 0.2}
    np.testing.assert_allclose(
        late[-1].sum("status"), hpvjax.simulate(study, changed).states["people"], rtol=1e-4
    )


@pytest.mark.slow
def test_standardised_rates_match_sums_worked_out_apart(forecast):
    # The standard's ages above the model's take the rate of its last year of age.
    ages = [*(f"{age}-{age + 4}" for age in range(15, 45, 5)), *["44"] * 9]
    by_age = np.array([course(forecast, age=age)["current"] for age in ages])
    wanted = WHO_STANDARD[3:] @ by_age / 100.03
    np.testing.assert_allclose(course(forecast, age="standardised")["current"], wanted)
    # Ages 10-14 have 2 people of each sex below the model, and groups of 1 and 4 people in it.
    people = np.zeros((2, 20))
    people[:, 10:] = [1, 1, 1, 2, 2, 3, 3, 3, 3, 3]
    weights = standard_weights(Structure((12, 13, 15, 17)), people, (0, 0, 1, 1, *[0] * 14))
    np.testing.assert_allclose(weights.sum(axis=0), np.array([1 / 7, 4 / 7, 1]) / 2)


@pytest.mark.slow
def test_the_year_below_a_threshold_is_that_of_the_curves(forecast):
    impact = forecast.impact.set_index(["quantity", "programme"]).sort_index()
    year = impact.loc["year_below_threshold", "safer"]
    assert (year["sex"], year["age"], year["note"]) == (
        "female",
        "standardised",
        "reached in 100.0% of draws",
    )
    rows = forecast.table.query(
        "programme == 'safer' and measure == 'incidence' and sex == 'female' and age == "
        "'standardised'"
    )
    assert year["high"] == rows.loc[rows["high"] >= 6, "year"].max() + 1
    assert np.isnan(impact.loc["year_below_threshold", "none"]["mean"])
    assert impact.loc["probability_below_threshold", "none"]["mean"] == 0
    page = forecast_page(forecast)
    assert page.plots[0].name == "threshold" and hpvjax.plot(forecast).axes
    assert re.search(r"safer averts .* is met from 20\d\d", " ".join(page.verdict))


@pytest.mark.slow
def test_counts_are_those_of_the_real_population(forecast):
    rates = course(forecast, "both")
    averted = forecast.summary().query("programme == 'current' and quantity == 'cases_averted'")
    assert averted["mean"].item() == pytest.approx(2e3 * (rates["none"] - rates["current"]).sum())
    assert averted["unit"].item() == "cases in 2,000,000 people"


@pytest.mark.slow
def test_goals_are_stored_but_do_not_stop_a_run_from_resuming(forecast, tmp_path):
    study = forecast.fit.study
    for name, text in study_files(study).items():
        (tmp_path / name).write_text(text)
    again = hpvjax.load_study(tmp_path)
    assert (again.measures, again.structure, again.programme.changes) == (
        study.measures,
        study.structure,
        study.programme.changes,
    )
    assert (
        fingerprint(again)
        == fingerprint(replace(with_goal(), programme=study.programme))
        != fingerprint(with_goal())
    )


@pytest.mark.parametrize(
    ("values", "message"),
    [
        ({"duraton": 2}, "Did you mean 'duration'"),
        ({"duration": "2 * duraton"}, "Did you mean 'duration'"),
        ({"efficacy": 0.5}, "no parameter that can change"),
        ({"TR": "2 * TR"}, "from 0 to 1"),
        ({"duration": -1}, "not negative"),
        ({"EPSr": "age / 100"}, "single number"),
        ({}, "at least 1"),
    ],
)
def test_a_bad_change_is_explained(values, message):
    study, programme = small_dated_study(), changing(2020, **values)
    draws = study.draw_from_prior(np.random.default_rng(0), 20)
    with pytest.raises(InputError, match=f"(?s)change 1.*{message}"):
        choose_scenarios(study, [programme], Horizon(), draws)
    with pytest.raises(InputError, match=message):
        small_dated_study(programme=DATED_PROGRAMME | programme)


@pytest.mark.parametrize(
    ("keys", "message"),
    [
        ({"standard": [1, 2, 3]}, "3 weights, and expected .* 18"),
        ({"threshold": -1}, "threshold"),
        ({"sex": "female"}, "there is none"),
    ],
)
def test_a_bad_goal_is_explained(keys, message):
    with pytest.raises(InputError, match=message):
        with_goal(**keys)


def test_the_us_scenarios_leave_the_rest_of_current_as_it_is():
    study = hpvjax.load_study("us-cancer")
    names = ["us-girls-90", "us-screening-doubled", "us-girls-90-and-screening"]
    values = study.draw_from_prior(np.random.default_rng(0), 1)
    scenarios = choose_scenarios(study, names, Horizon(until=2030, start=2027), values)

    def in_2028(scenario):
        shares = scenario.shares(study.numbers(scenario.named, values[0]))
        timeline = scenario.timeline(study.declaration, scenarios.clock)
        year = 2028 - scenarios.clock.first_year
        offered = shares[timeline.offers.share[year]].max(axis=0)
        is_entry = timeline.layers.is_entry
        changes = timeline.in_force[timeline.period[year]].sum()
        return offered[is_entry].sum(axis=0), offered[~is_entry].sum(axis=0), changes

    current, *programmes = map(in_2028, scenarios.reported[1:])
    with_girls = current[0].copy()
    with_girls[1, 12] = 0.9
    wanted = [(with_girls, 0), (current[0], 1), (with_girls, 1)]
    for (entry, uptake, changes), (entry_wanted, count) in zip(programmes, wanted, strict=True):
        np.testing.assert_allclose(entry, entry_wanted)
        np.testing.assert_allclose(uptake, current[1])
        assert changes == count
