"""Forecasts, analyses and reports of a study with several groups of HPV types."""

import json

import numpy as np
import pandas as pd
import pytest

import hpvjax
from hpvjax.forecast.outcomes import DIED_OUT
from hpvjax.forecast.words import groups_in_words
from hpvjax.report.fit_page import fit_page
from hpvjax.report.fit_shares import shares_of_headline
from hpvjax.report.forecast_page import forecast_page
from hpvjax.runtime.devices import computing
from hpvjax.storage.run_folder import study_files
from hpvjax.validation import synthetic
from hpvjax.validation.comparison import _check_comparable
from hpvjax.validation.recovery_result import Recovery
from tests.support import DATED_PROGRAMME, DATED_ROWS, DECLARED, run

pytestmark = pytest.mark.slow

SMALL = DECLARED.parent / "small.toml"
FIXED = DECLARED.parent / "small-fixed.toml"
YEARS = 20
EXPLAINED = 0.8
MEASURES = {
    "incidence": {"rate": "S -> I", "unit": "per 1000", "explained": EXPLAINED},
    "carriage": {"share": "I"},
}
TYPES = {
    "hpv16": {"members": [16]},
    "pair": {"members": [31, 33], "TR": 0.6},
    "frail": {"members": [18], "TR": "uniform(0.05, 0.4)"},  # its R0 is on either side of 1
}
GIRLS = {"sex": "female", "coverage": 0.8}
BIVALENT = {"vaccine": "bivalent", "doses": 3, "price": 10}
NONAVALENT = {"vaccine": "nonavalent", "efficacy": {"31/33": 0.95}, "doses": 2, "price": 25}
PROGRAMMES = [
    {"name": "two", **BIVALENT, "entry": [GIRLS]},
    {"name": "nine", **NONAVALENT, "entry": [GIRLS]},
    {
        "name": "switch",
        **BIVALENT,
        "entry": [GIRLS | {"last_year": 4}, GIRLS | NONAVALENT | {"first_year": 5}],
    },
]


@pytest.fixture(scope="module")
def forecast():
    study = hpvjax.load_study(FIXED, measures=MEASURES, types=TYPES)
    return hpvjax.vaccinate(study, PROGRAMMES, years=YEARS, draws=32, progress=False)


@pytest.fixture(scope="module")
def means(forecast):
    return forecast.summary().set_index(["quantity", "programme", "type"])["mean"].sort_index()


@pytest.fixture(scope="module")
def courses(forecast):
    rows = forecast.table.query("measure == 'incidence' and sex == 'both' and age == 'all'")
    return rows.pivot(index="time", columns=["programme", "type"], values="mean")


def test_every_table_has_each_group_and_all(forecast):
    for table in (forecast.table, forecast.impact, forecast.yearly, forecast.differences):
        assert table["type"].unique().tolist() == ["all", *TYPES]


def test_the_groups_add_up_to_all_types_less_the_background(means, courses):
    for name in ("two", "nine", "switch"):
        averted = means["cases_averted", name]
        assert averted[list(TYPES)].sum() == pytest.approx(averted["all"], rel=1e-9)
        course = courses[name]
        background = (1 - EXPLAINED) * course["all"][0]
        np.testing.assert_allclose(
            course[list(TYPES)].sum(axis=1), course["all"] - background, rtol=1e-5
        )


def test_a_group_that_nothing_protects_against_averts_nothing(forecast, courses):
    rows = forecast.yearly.query("programme == 'two' and type == 'pair'")
    averted = rows[rows["quantity"].isin(["cases_averted", "fall"])]
    assert len(averted) and (averted[["mean", "low", "high"]] == 0).all(axis=None)
    np.testing.assert_allclose(courses["two", "pair"], courses["two", "pair"][0], rtol=1e-6)
    rows = forecast._overview.long_run().set_index(["Programme", "Types"])
    assert rows.loc[("two", "HPV-31/33"), "Fall (%)"] == "0"


def test_the_nonavalent_vaccine_adds_only_its_further_types(forecast, means, courses):
    for shared in ("hpv16", "frail"):
        np.testing.assert_allclose(courses["nine", shared], courses["two", shared], rtol=1e-6)
    gaps = forecast.differences.query(
        "programme == 'nine' and quantity == 'cases_averted' and sex == 'both' and age == 'all'"
    )
    further = means["cases_averted", "nine", "pair"]
    assert further > 0
    assert gaps.set_index("type")["mean"]["all"] == pytest.approx(further, rel=1e-9)


def test_a_group_of_two_is_twice_a_study_without_types(means):
    study = hpvjax.load_study(FIXED, parameters={"TR": 0.6})
    programme = {"efficacy": {"all": 0.95}, "entry": [GIRLS]}
    alone = hpvjax.vaccinate(study, programme, years=YEARS, progress=False)
    alone = alone.summary().set_index("quantity")["mean"]
    assert means["cases_averted", "nine", "pair"] == pytest.approx(2 * alone["cases_averted"])
    for quantity in ("R0", "reproduction_number", "least_coverage"):
        assert means[quantity, "nine", "pair"] == pytest.approx(alone[quantity])


def test_a_change_of_product_protects_against_the_new_types_from_its_year(courses):
    np.testing.assert_allclose(courses["switch", "hpv16"], courses["two", "hpv16"], rtol=1e-5)
    five_years_late = courses["nine", "pair"].loc[-5 : YEARS - 5]
    np.testing.assert_allclose(courses["switch", "pair"].loc[0:], five_years_late, rtol=2e-3)


def test_doses_and_their_cost_are_those_of_a_calculation_by_hand(means):
    each_year = 0.8 * 5000 / 30  # of 5,000 females, who are spread over 30 years of age
    for name, doses, cost in (
        ("two", 20 * 3, 20 * 3 * 10),
        ("nine", 20 * 2, 20 * 2 * 25),
        ("switch", 5 * 3 + 15 * 2, 5 * 3 * 10 + 15 * 2 * 25),
    ):
        assert means["doses", name, "all"] == pytest.approx(each_year * doses)
        assert means["cost_of_doses", name, "all"] == pytest.approx(each_year * cost)


def test_a_group_that_has_died_out_in_some_draws_spoils_nothing(forecast, means):
    values = forecast.unknowns[forecast.study.labels].to_numpy()
    share = np.mean([forecast.study.r0_by_group_on_host(x)[2] < 1 for x in values])
    assert 0 < share < 1 and forecast.failed_draws == 0
    assert means[DIED_OUT, "two"].to_dict() == {"hpv16": 0, "pair": 0, "frail": share}
    assert f"even without vaccination, in {share:.0%} of" in groups_in_words(forecast._overview)[2]
    assert "nan" not in repr(forecast)
    assert forecast.table[["mean", "low", "high"]].notna().all(axis=None)
    assert means["cases_averted"].notna().all() and means["fall"].drop("frail", level=1).min() >= 0


def test_the_draws_are_labelled_and_give_the_tables(forecast, means):
    draws = forecast.draws
    assert draws["headline"].dims == ("draw", "programme", "year", "type")
    assert draws["headline"].shape == (32, 4, YEARS, 4)
    assert draws["type"].data.tolist() == ["all", *TYPES]
    cases = draws["incidence"].sum("year").mean("draw")
    averted = cases.sel(programme="none") - cases.sel(programme="nine")
    wanted = means["cases_averted", "nine"][draws["type"].data]
    np.testing.assert_allclose(averted, wanted, rtol=1e-8)
    assert draws["unknowns"].sel(unknown="TR[frail]").std() > 0.05

    budget = forecast.budget.set_index(["quantity", "programme", "year"]).sort_index()
    in_year = draws["incidence"].sel(programme="two", year=3, type="all").data
    band = [in_year.mean(), *np.quantile(in_year, [0.025, 0.975], method="inverted_cdf")]
    assert budget.loc[("incidence", "two", 3), ["mean", "low", "high"]].tolist() == pytest.approx(
        band
    )
    doses = budget.loc["doses", "switch"]["mean"]
    np.testing.assert_allclose(doses, 0.8 * 5000 / 30 * np.repeat([3, 2], [5, 15]))


def test_groups_of_types_are_given_for_all_ages_alone(forecast):
    ages = forecast.table.groupby("type")["age"].unique()
    assert ages["pair"].tolist() == ["all"] and len(ages["all"]) == 7


@pytest.mark.parametrize(
    ("keys", "years"),
    [
        ({"entry": [GIRLS | {"age": 12, "first_year": 3, "last_year": 9}]}, YEARS),
        ({"campaign": [GIRLS | {"ages": "17-30", "year": 1}], "month": 4}, YEARS),
        ({"vaccine": "quadrivalent", "efficacy": 0.7}, YEARS),
        ({}, 77),
    ],
)
def test_another_programme_compiles_nothing(forecast, keys, years, monkeypatch, caplog):
    monkeypatch.setattr("hpvjax.runtime.compiling._load_or_compile", None)
    with caplog.at_level("DEBUG", "jax"):  # as jax.log_compiles would change the programs' keys
        other = hpvjax.vaccinate(
            forecast.study, PROGRAMMES[0] | keys, years=years, draws=32, progress=False
        )
    assert not [x for x in caplog.messages if "Compiling" in x]
    averted = [x.draws["cases_averted"].sel(programme="two", type="all") for x in (other, forecast)]
    assert (averted[0] > 0).all() and (averted[0] != averted[1]).all()


def test_the_page_shows_each_groups_course(forecast, courses):
    panels = hpvjax.plot(forecast, "types").axes
    assert [axes.get_title() for axes in panels] == ["HPV-16", "HPV-31/33", "HPV-18"]
    ends = [line.get_ydata()[-1] for line in panels[1].lines]
    np.testing.assert_allclose(ends, [courses[x["name"], "pair"][YEARS] for x in PROGRAMMES])
    assert all(plot.chart.panels for plot in forecast_page(forecast).plots)


def dated_study(types, rows=None):
    """`rows` are the names by which the data call HPV-16 and HPV-18."""
    first, second = rows or types
    data = DATED_ROWS.assign(type=[first, second, first, "all", first, "all"])
    data.loc[1, "age"] = "15-44"
    data.loc[5, ["value", "lower", "upper"]] = 7, 5, 9
    share = {"measure": "incidence", "type": first, "sex": "female", "age": "15-44"}
    share |= {"value": 55, "lower": 45, "upper": 65, "unit": "% of all types"}
    programme = DATED_PROGRAMME | {"efficacy": {"16": "efficacy", "18": 0.5}}
    data = pd.concat([data, pd.DataFrame([share])], ignore_index=True)
    return hpvjax.load_study(SMALL, types=types, data=data, programme=programme)


TWO_GROUPS = {"hpv16": {"members": [16]}, "hpv18": {"members": [18], "TR": "uniform(0.5, 1)"}}


def test_fits_are_comparable_however_they_name_their_types():
    study = dated_study(TWO_GROUPS)
    _check_comparable(study, dated_study({"both": {"members": [16, 18]}}, ["16", "18"]), "They")
    with pytest.raises(hpvjax.InputError, match=r"their data differ.*HPV-16"):
        _check_comparable(study, dated_study(TWO_GROUPS, ["18", "16"]), "They")


@pytest.mark.release
def test_every_command_works_with_types(tmp_path):
    for name, content in study_files(dated_study(TWO_GROUPS), as_template=True).items():
        (tmp_path / name).write_text(content)
    printed = {}
    for command in (
        "simulate study.toml --until 2015 --out sim",
        "calibrate study.toml --iterations 300 --out a",
        "calibrate study.toml --iterations 300 --seed 1 --out b",
        "compare a b",
        "vaccinate a --until 2030 --draws 32 --out ahead",
        "sensitivity a --until 2030 --draws 32 --no-refit --out drivers",
        "hindcast study.toml --until 2009 --iterations 300 --out back",
        "recover study.toml --iterations 300 --out again",
    ):
        done = run(*command.split(), cwd=tmp_path)
        assert done.returncode in (0, 3), (command, done.stderr)
        printed[command.split()[0]] = done.stdout

    r0 = json.loads((tmp_path / "sim" / "run.json").read_text())["R0_by_type"]
    assert r0["hpv18"] / r0["hpv16"] == pytest.approx(0.75 / 0.8)  # the means of their priors
    assert "The R0 of HPV-18 is" in printed["simulate"]
    assert "HPV-18 has an R0 of" in (tmp_path / "ahead/report.html").read_text()
    assert "the fall in incidence due to HPV-16" in printed["hindcast"]
    indices = pd.read_csv(tmp_path / "drivers" / "sensitivity.csv")
    prcc = indices.set_index(["output", "parameter"])["prcc"]
    assert prcc["R0[hpv18]", "TR[hpv18]"] > 0.5 and prcc["R0[hpv16]", "TR"] > 0.5

    fit = hpvjax.load_fit(tmp_path / "a")
    names = {plot.name for plot in fit_page(fit).plots}
    assert {"other-rows", "parameters"} <= names
    assert shares_of_headline(fit)["mean"].sum() == pytest.approx(100)
    r0s, *_ = fit_page(fit).sections["The reproduction number"]
    assert "for HPV-16." in r0s[0] and "for HPV-18." in r0s[1]
    table = hpvjax.compare_samplers(fit.study, ["adaptive"], budget=2000, progress=False)
    assert table["least_ess"][0] > 0


@pytest.mark.release
def test_nuts_works_with_types():
    fit = hpvjax.calibrate(dated_study(TWO_GROUPS), sampler="nuts", iterations=30, progress=False)
    assert (fit.summary()["sd"] > 0).all()


def test_each_group_has_its_own_trajectories():
    rows = DATED_ROWS[:1].assign(year=None, time=10, type="hpv16")
    study = hpvjax.load_study(FIXED, types=TWO_GROUPS, data=rows)
    values = {"TR[hpv18]": 0.6}
    with computing():
        truth = np.array([[values[label] for label in study.labels]])
        people = synthetic.trajectories(hpvjax.target(study), truth)
    states = hpvjax.simulate(study, values, years=10).states["people"].sum(["activity", "age"])
    np.testing.assert_allclose(
        people[0], states.transpose("type", "time", ...), rtol=5e-3, atol=0.1
    )
    table = pd.DataFrame({"converged": [True]})
    result = Recovery(study, table, table, None, np.concatenate([people] * 3))
    assert [x[:15] for x in result._on_trajectories()] == ["HPV-16: 6 of 6 ", "HPV-18: 6 of 6 "]
