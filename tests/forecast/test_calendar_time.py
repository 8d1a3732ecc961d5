"""Fits, forecasts and hindcasts of a study with a programme."""

import json
import re
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

import hpvjax
from hpvjax import HpvjaxWarning, InputError
from hpvjax.report.forecast_page import forecast_page
from hpvjax.storage.run_folder import study_files
from hpvjax.validation.hindcast import held_back
from tests.support import DATED_HORIZON, DATED_PROGRAMME, DATED_ROWS, run, small_dated_study

SAME = {
    "name": "same",
    **DATED_PROGRAMME,
    "round": [DATED_PROGRAMME["round"][0] | {"first_year": 2020}],
}
BOYS = {"name": "boys", "entry": [{"sex": "male", "coverage": 0.9}]}


@pytest.fixture(scope="module")
def folder(tmp_path_factory):
    return tmp_path_factory.mktemp("dated")


@pytest.fixture(scope="module")
def hindcast(folder):
    return hpvjax.hindcast(small_dated_study(), 2009, out=folder, progress=False)


@pytest.fixture(scope="module")
def forecast(hindcast):
    with pytest.warns(
        HpvjaxWarning, match="boys replaces .* from 2013, and so stops vaccinating females"
    ):
        return hpvjax.vaccinate(
            hindcast.fit, [SAME, BOYS], until=DATED_HORIZON, start=2013, draws=50, progress=False
        )


def test_a_hindcast_keeps_coverage_rows_and_scores_the_rest(hindcast, folder):
    table, fit = pd.read_csv(folder / "hindcast.csv"), hpvjax.load_fit(folder / "fit")
    assert fit.converged
    assert fit.study.data["measure"].tolist() == ["carriage"] * 3 + ["vaccinated"]
    assert fit.study.programme.deliveries == hindcast.study.programme.deliveries
    added = ["model", "model_low", "model_high", "survey_low", "survey_high", "covered"]
    assert table.columns.tolist() == [*DATED_ROWS.columns, *added]
    assert (table["survey_low"] < table["model_low"]).all()
    assert table["covered"].equals(
        table["value"].between(table["survey_low"], table["survey_high"])
    )
    assert f"covers {table['covered'].sum()} of the 2 later rows" in repr(hindcast)
    assert hpvjax.plot(hindcast).axes and hpvjax.plot(hindcast, "series").axes


@pytest.mark.slow
def test_a_forecast_agrees_with_the_hindcast_of_the_same_draws(hindcast):
    series = hpvjax.vaccinate(hindcast.fit, until=DATED_HORIZON, progress=False).series
    later = series.query(
        "programme == 'current' and measure == 'carriage' and 2012 <= year <= 2013"
    )
    assert later["year"].tolist() == [2012, 2013]
    assert later["mean"].mean() == pytest.approx(hindcast.table["model"][1], rel=1e-6)


def test_a_forecast_has_none_and_current_in_calendar_years(forecast):
    rows = forecast.table.query("measure == 'incidence' and sex == 'both' and age == 'all'")
    course = rows.pivot(index="year", columns="programme", values="mean")
    assert rows["programme"].unique().tolist() == ["none", "current", "same", "boys"]
    assert (course.index[0], course.index[-1]) == (1997, 2040) and np.ptp(course["none"]) == 0
    np.testing.assert_allclose(course["same"], course["current"], rtol=1e-9)
    np.testing.assert_allclose(course["boys"].loc[:2012], course["current"].loc[:2012], rtol=1e-9)
    assert course["current"][2006] == course["none"][2006] > course["current"][2007]

    impact = forecast.summary().set_index(["programme", "quantity"])["mean"]
    averted = 10 * (course["none"] - course["current"]).cumsum()
    assert impact["current", "cases_averted_so_far"] == pytest.approx(averted[2012])
    assert impact["current", "cases_averted"] == pytest.approx(averted[2040])
    said = repr(forecast)
    assert "boys counts its years from 0, which is 2013" in said
    assert "By the end of 2012" in forecast_page(forecast).sections["Effort and effect"][-1]
    assert "The most cases are averted by" in said and hpvjax.plot(forecast).axes


def test_the_study_of_a_forecast_sets_what_it_may_ask(hindcast):
    undated = hpvjax.load_fit(Path(__file__).parents[1] / "runs_of_past_releases" / "format-1")
    for fit, options, message in (
        (hindcast.fit, {"until": 2400}, "from 2007 to 2300"),
        (hindcast.fit, {"until": 2050, "years": 5}, "one or the other"),
        (hindcast.fit, {"programmes": BOYS | {"efficacy": "eficacy"}}, "Did you mean 'efficacy'"),
        (undated, {"until": 2050}, "has no programme"),
        (
            undated,
            {"programmes": SAME | {"efficacy": 1, "round": [SAME["round"][0] | {"uptake": 1}]}},
            "counted from the programme's start",
        ),
    ):
        with pytest.raises(InputError, match=message):
            hpvjax.vaccinate(fit, **options)


def test_a_hindcast_needs_rows_on_both_sides():
    study = small_dated_study(DATED_ROWS.drop(index=1))
    for until, message in ((2013, "nothing to forecast"), (2005, "no row to fit")):
        with pytest.raises(InputError, match=message):
            held_back(study, until)
    with pytest.raises(InputError, match="has no programme"):
        hpvjax.hindcast(hpvjax.load_study("hpv6"), 2006)


def test_overlapping_periods_are_warned_of():
    with (
        pytest.warns(HpvjaxWarning, match="kept rows run to 2012.*2012-2013"),
        pytest.raises(InputError),
    ):
        hpvjax.hindcast(small_dated_study(), 2012, chains=0)


@pytest.mark.parametrize(
    ("row", "changes", "message"),
    [
        (4, {"baseline": None}, "baseline"),
        (4, {"value": 100, "upper": 100}, "100"),
        (2, {"year": "2010-2008"}, "runs backwards"),
        (2, {"year": "2400"}, "1900 to 2300"),
        (2, {"year": "1850"}, "1900 to 2300"),
        (3, {"sex": "male"}, "has reached no male"),
    ],
)
def test_a_bad_row_is_named(row, changes, message):
    data = DATED_ROWS.copy()
    data.loc[row, list(changes)] = list(changes.values())
    with pytest.raises(InputError, match=f"row {row + 1}.*{message}"):
        small_dated_study(data)


def test_a_bad_study_is_explained():
    with pytest.raises(InputError, match="Did you mean 'efficacy'"):
        small_dated_study(programme=DATED_PROGRAMME | {"efficacy": "eficacy"})
    with pytest.raises(InputError, match="calendar years"):
        small_dated_study(programme="girls")
    with pytest.raises(InputError, match="Give a year instead"):
        small_dated_study(DATED_ROWS[1:2].assign(time=5))
    with pytest.raises(InputError, match="intervals"):
        hpvjax.load_study("us", likelihood="paper")
    with pytest.raises(InputError, match="dated 2009"):
        hpvjax.load_study("hpv6", data=DATED_ROWS[2:3].assign(measure="prevalence"))
    with pytest.raises(InputError, match="Serology cannot tell"):
        hpvjax.load_study("us", data=DATED_ROWS[2:3].assign(measure="seroprevalence"))


@pytest.fixture
def study_folder(tmp_path):
    files = study_files(small_dated_study(), as_template=True)
    for name, content in files.items():
        (tmp_path / name).write_text(content)
    return tmp_path


@pytest.mark.slow
@pytest.mark.parametrize(
    "sampler",
    ["lhs", *(pytest.param(x, marks=pytest.mark.release) for x in ("nuts", "paper", "metropolis"))],
)
def test_every_sampler_works_in_calendar_time(sampler, study_folder):
    done = run("calibrate", "study.toml", "--iterations=60", "--sampler", sampler, cwd=study_folder)
    assert done.returncode in (0, 3), done.stderr


@pytest.mark.release
def test_every_command_works_in_calendar_time(study_folder):
    for command in (
        "simulate study.toml --until 2015 --out sim",
        "calibrate study.toml --iterations 300 --out a",
        "calibrate study.toml --iterations 600 --out a --resume",
        "calibrate study.toml --iterations 600 --out b",
        "compare a b",
        f"sensitivity a --until {DATED_HORIZON} --draws 60",
        "hindcast study.toml --until 2009 --iterations 300 --out back",
    ):
        done = run(*command.split(), cwd=study_folder)
        assert done.returncode in (0, 3), (command, done.stderr)
    np.testing.assert_array_equal(*(hpvjax.load_fit(study_folder / x).values() for x in "ab"))
    assert json.loads((study_folder / "a" / "run.json").read_text())["format_version"] == 4
    assert re.search("covers . of the 2", (study_folder / "back" / "report.html").read_text())


@pytest.mark.release
def test_truths_are_recovered_at_the_stated_coverage():
    result = hpvjax.recover(small_dated_study(), datasets=100, progress=False)
    # For a true coverage of 95%, fewer than 87 of 100 has a chance below 1 in 2,000.
    assert result.converged and (result.coverage["coverage"] >= 0.87).all()
    assert "The ranks pass" in result.verdict()[-1]
