"""`hpvjax init --country`."""

import itertools
import shlex
import tomllib
import warnings
from datetime import date
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

import hpvjax
from hpvjax.model.structure import SEGI_STANDARD, WHO_STANDARD
from hpvjax.study.description import standardised_rates
from hpvjax.study.scenarios import Horizon, choose_scenarios
from hpvjax.tables import clean_table
from tests.support import run

pytestmark = pytest.mark.filterwarnings("error::hpvjax.HpvjaxWarning")


@pytest.fixture(autouse=True)
def in_an_empty_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


def export():
    """Invented figures, in the layout of the Global Burden of Disease study."""
    fields = {
        "measure": ["Deaths", "Incidence"],
        "location": ["Uganda", "United Republic of Tanzania"],
        "sex": ["Female", "Both"],
        "age": [
            "25-29 years",
            "30-34 years",
            "35+ years",
            "15-49 years",
            "All ages",
            "Age-standardized",
        ],
        "cause": ["Cervical cancer", "Breast cancer"],
        "metric": ["Number", "Percent", "Rate"],
    }
    table = pd.DataFrame(itertools.product(*fields.values()), columns=[f"{x}_name" for x in fields])
    for place, field in enumerate(fields):
        table.insert(2 * place, f"{field}_id", 1 + pd.factorize(table[f"{field}_name"])[0])
    value = 1.5 + np.arange(len(table))
    return table.assign(year=2021, val=value, upper=1.2 * value, lower=0.8 * value)


def test_two_numbers_give_a_study_its_stand_ins_and_programmes_from_next_year():
    done = run("init", "my land", "--country", "cote d'ivoire", "--incidence=31", "--mortality=22")
    assert done.returncode == 0 and not done.stderr
    calibrate, vaccinate = map(shlex.split, done.stdout.splitlines()[-2:])
    study = hpvjax.load_study(calibrate[-1])
    assert study.people.demography.country == "Côte d'Ivoire"
    assert list(study.data["age"][:2]) == ["segi-standardised"] * 2
    assert list(study.data["value"]) == [31, 22, 47.7, 22.6, 16.6, 13.1, 3.2, 1.7]
    assert "Stand-ins" in study.description and "Africa" in study.description
    assert "leaves out HIV" in done.stdout and "data.worldbank.org" in done.stdout
    assert study.people.stratum is None and "no HIV" in study.description
    assert {x.standard for x in study.measures[:2]} == {SEGI_STANDARD}
    assert "(Segi standard), with a threshold of 4 on that standard" in study.describe()
    assert study.economics.first_year == date.today().year + 1
    prices = [tomllib.loads(Path(x).read_text()).get("price") for x in vaccinate[4:-2:2]]
    assert prices == [4.5, 4.5, 4.5, 13.5, None, 4.5] and "'" not in done.stdout.splitlines()[-1]
    values = study.draw_from_prior(np.random.default_rng(0), 4)
    _, *scenarios = choose_scenarios(study, vaccinate[4:-2:2], Horizon(), values)
    assert [x.own.first_year for x in scenarios] == [date.today().year + 1] * 6

    path = Path(calibrate[-1])
    text = path.read_text("utf-8")
    for opening in ("[programme]", "vaccine =", "entry ="):
        text = text.replace(f"# {opening}", opening)
    path.write_text(text, "utf-8")
    assert (
        len(
            choose_scenarios(hpvjax.load_study(path), vaccinate[4:-2:2], Horizon(), values).reported
        )
        == 8
    )


@pytest.mark.parametrize(
    ("title", "heading"),
    [("", str), ("GBD 2021\n\n", str.upper), ("", lambda x: x.replace("_", " ").title())],
)
def test_an_export_gives_the_countrys_rates_without_totals(title, heading):
    table = export()
    Path("IHME.csv").write_text(title + table.rename(columns=heading).to_csv(index=False))
    done = run("init", "t", "--country", "TZA", "--data", "IHME.csv")
    assert done.returncode == 0
    assert not done.stderr if heading is str else "not used" in done.stderr
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", ".*not used")
        rows = hpvjax.load_study("t").data.query("unit == 'per 100000'")
    wanted = table.query(
        "location_id == 2 and sex_id == 1 and cause_id == 1 and metric_id == 3 and age_id <= 3"
    )
    wanted = wanted.sort_values(["measure_id", "age_id"], ascending=[False, True])
    assert list(rows["measure"]) == ["cancer"] * 3 + ["deaths"] * 3
    np.testing.assert_allclose(rows[["value", "lower", "upper"]], wanted[["val", "lower", "upper"]])


def test_a_countrys_own_shares_and_prevalence_need_no_stand_ins():
    clean_table(hpvjax.load_study("india").data).to_csv("own.csv", index=False)
    assert run("init", "i", "--country", "India", "--data", "own.csv").returncode == 0
    assert not Path("i/stand-ins.csv").exists() and len(hpvjax.load_study("i").data) == 31


@pytest.mark.parametrize(
    ("flags", "message"),
    [
        ("--country Kenia --incidence 3", "Near names: Kenya"),
        ("--country Kenya", "needs the country's cancer rates"),
        ("--country Kenya --incidence 3000", "per 100,000 women"),
        ("--country Kenya --mortality nan", "per 100,000 women"),
        ("--country Kenya --data IHME.csv", "its location is Uganda"),
        ("--country Kenya --data missing.csv", "no such file"),
        ("--country Kenya --from us --incidence 3", "Give one of them"),
        ("--country Kenya --incidence 20 --mortality 31", "swapped"),
        ("--country Kenya --incidence 20 --set sex=female", "how to read --data"),
        ("--incidence 3", "are for a --country"),
        ("--hiv 1995=14", "are for a --country"),
        ("--country Kenya --incidence 31 --hiv 1995=0.09", "looks like a proportion"),
        ("--country Kenya --incidence 31 --hiv missing.csv", "no such file"),
    ],
)
def test_a_mistake_is_explained_and_writes_nothing(flags, message):
    export().to_csv("IHME.csv", index=False)
    done = run("init", "x", *flags.split())
    assert done.returncode == 2 and message in " ".join(done.stderr.split())
    assert not Path("x").exists()


RATES = "measure,type,sex,age,value,unit\ncancer,all,female,who-standardised,30,per 100000\n"


def test_a_countrys_own_shares_scale_the_stand_ins_of_the_groups_that_they_leave_open():
    Path("own.csv").write_text(RATES + "cancer,16/18,female,all,80,% of all types\n")
    study = hpvjax.load_study(hpvjax.init("k", country="Kenya", data="own.csv"))
    shares = study.data.query("unit == '% of all types'").set_index("type")["value"]
    wanted = [80 * 47.7 / 70.3, 80 * 22.6 / 70.3, 20 * 16.6 / 29.7, 20 * 13.1 / 29.7]
    np.testing.assert_allclose(shares[["hpv16", "hpv18", "five", "other"]], wanted, atol=0.05)
    assert study.headline.standard == WHO_STANDARD


def test_a_standardised_row_is_told_on_its_own_standard():
    row = {"measure": "cancer", "sex": "female", "age": "segi-standardised", "value": 31}
    row |= {"unit": "per 100000", "model": 30.82, "model_low": 26, "model_high": 36}
    (said,) = standardised_rates(hpvjax.load_study("india").measures, pd.DataFrame([row]))
    assert "(Segi standard), is 31 per 100000 in the data, and 30.8 (95%: 26 to 36)" in said
    assert said.endswith("Forecasts are on another standard (WHO standard).")


@pytest.mark.parametrize(
    ("start", "measure"), [(["--country", "Kenya"], "prevalence"), ([], "seroprevalence")]
)
def test_a_table_is_read_as_the_options_say_and_its_counts_are_used(start, measure):
    table = pd.DataFrame({"Site": ["A", "A", "B"], "Band": ["20-24", "25-29", "20-24"]})
    with pd.ExcelWriter("survey.xlsx") as book:
        pd.DataFrame({"About": ["Invented"]}).to_excel(book, sheet_name="Notes", index=False)
        table.assign(value=[10, 20, 30], tested=200).to_excel(book, sheet_name="Rows", index=False)
    flags = "--data survey.xlsx --sheet Rows --column age=Band --where Site=A --set sex=female"
    done = run("init", "s", *start, *flags.split(), "--set", f"measure={measure}", "--set=unit=%")
    assert done.returncode == 0, done.stderr
    study = hpvjax.load_study("s")
    assert study.likelihood == "intervals" and not study.nobody_vaccinated
    assert study.data.query("measure == @measure")["value"].tolist() == [10, 20]


def test_the_one_group_that_a_countrys_shares_leave_open_gets_the_rest_as_in_india():
    india = clean_table(hpvjax.load_study("india").data)
    india.query("type != 'five'").to_csv("own.csv", index=False)
    hpvjax.init("i", country="India", data="own.csv")
    (row,) = pd.read_csv("i/stand-ins.csv")[["type", "value", "lower", "upper"]].values.tolist()
    assert row == ["five", 19.8, 11.9, 31]
    assert row[1:] == india.query("type == 'five'")[["value", "lower", "upper"]].iloc[0].tolist()


def test_a_series_of_hiv_gives_a_marked_table_dated_rows_ratios_and_two_more_programmes():
    done = run("init", "z", "--country=Zambia", "--incidence=60", "--hiv", "1995=14,2023=10")
    assert done.returncode == 0 and not done.stderr and "leaves out HIV" not in done.stdout
    study = hpvjax.load_study("z")
    stratum = study.people.stratum
    assert stratum.stand_in and (stratum.first_year, stratum.last_year) == (1982, 2300)
    assert "derived from the national series" in study.description
    assert "no HIV" not in study.description
    assert study.data["year"].iloc[0] == "2020"
    ratio = study.data.iloc[-1]
    assert [*ratio[["measure", "among", "unit", "value"]]] == ["cancer", "hiv", "ratio", 4.1]

    # Each prior has the interval that was published.
    values = study.draw_from_prior(np.random.default_rng(0), 20_000)
    published = {
        "hiv_catching": [2.04, 2.64, 3.42],
        "hiv_clearing": [0.62, 0.72, 0.84],
        "hiv_progression": [1.10, 1.32, 1.58],
        "hiv_regression": [0.56, 0.67, 0.82],
    }
    for name, wanted in published.items():
        draws = values[:, study.labels.index(name)]
        np.testing.assert_allclose(np.quantile(draws, [0.025, 0.5, 0.975]), wanted, rtol=0.03)
    changed = {flow.name for flow in study.history.flows if "hiv" in str(flow.rate)}
    assert changed == {
        "S -> I",
        "I -> D",
        "I -> P",
        "I -> S",
        "L -> P",
        "L -> C",
        "C -> L",
        "C -> U",
    }

    programmes = shlex.split(done.stdout.splitlines()[-1])[4:-2:2]
    *_, catch_up, tests = choose_scenarios(study, programmes, Horizon(), values[:4])
    assert len(programmes) == 8
    assert [x.among for x in catch_up.own.deliveries] == ["", "hiv"]
    assert [(x.among, x.ages) for x in tests.own.screens] == [("hiv", tuple(range(25, 50, 3)))]


def test_a_table_of_hiv_is_taken_as_it_is_and_only_cancer_rows_are_given_a_year():
    shares = itertools.product([2000, 2020], ["male", "female"], ["15-29", "30-59"])
    table = pd.DataFrame(shares, columns=["year", "sex", "age"]).assign(share=np.arange(2.0, 10))
    table.to_csv("hiv.csv", index=False)
    rows = "measure,sex,age,year,value,unit\ndeaths,female,30-59,2018,40,per 100000\n"
    Path("own.csv").write_text(rows + "cancer,female,30-59,,70,per 100000\n")
    study = hpvjax.load_study(hpvjax.init("k", country="Kenya", data="own.csv", hiv="hiv.csv"))
    assert study.data["year"][:2].tolist() == ["2018", "2020"]
    assert not study.people.stratum.stand_in
    assert sorted(study.people.stratum.table["share"]) == table["share"].tolist()

    Path("own.csv").write_text(rows + "prevalence,female,30-59,,20,%\n")
    with pytest.raises(hpvjax.InputError, match="has no year"):
        hpvjax.init("x", country="Kenya", data="own.csv", hiv="hiv.csv")
    assert not Path("x").exists()
