"""Tables that could be read as what they are not. Each is refused, and its advice then works."""

import re
import tomllib
import zipfile

import pandas as pd
import pytest

import hpvjax
from hpvjax import InputError
from hpvjax.errors import for_shell
from hpvjax.study.files.loading import without_data
from hpvjax.study.files.programme_files import load_programme
from hpvjax.tables import read_table
from hpvjax.tables.gbd import gbd_mappings
from tests.tables.test_real_tables import brief, outcome


@pytest.fixture(scope="module")
def cancer_study():
    return without_data("cervical-cancer")


@pytest.fixture
def read(tmp_path, cancer_study):
    def read(text, **mapping):
        if text is not None:
            (tmp_path / "t.csv").write_text(text, "utf-8")
            mapping["file"] = tmp_path / "t.csv"
        return outcome(mapping, lambda x: read_table(x, cancer_study.measures, cancer_study.types))

    return read


def rows_of(*rows):
    return pd.DataFrame(rows, columns=["measure", "sex", "age", "year", "value", "unit"])


@pytest.mark.parametrize(
    ("text", "filled_in", "rows"),
    [
        (
            "sex,age,year,baseline,cancer\nF,20-24,2020,2005,92.6",
            {},
            "all,female,20-24,2020,2005,92.6",
        ),
        (
            "sex,age,year,baseline,prevalence (%)\nF,20-24,2020,2005,75",
            {},
            "all,female,20-24,2020,2005,75",
        ),
        ("sex,age,prevalence,positive,tested\nF,20-24,24,36,240", {}, "all,female,20-24,24,240"),
        (
            "measure,sex,ASR\ncancer,F,31.5",
            {"AGE": "segi-standardised"},
            "all,female,segi-standardised,31.5",
        ),
        ("sex,age,cancer\nF,ASR,31.5", {"AGE": "standardised"}, "all,female,standardised,31.5"),
        (
            "sex,age,prevalence\nF,15,9\nF,25,7",
            {"ENDS": "next or 34"},
            "all,female,15-24,9 all,female,25-34,7",
        ),
        (
            "sex,age,cancer\nF,20-29,38\nF,30-39,56",
            {"UNIT": "per 10000"},
            "380 all,female,30-39,560",
        ),
        ("sex,age,deaths,metric type\nF,20-29,3.8,Number", {"UNIT": "per 100000"}, "20-29,3.8"),
        ("CountryName,sex,age,prevalence\nAland,F,20-24,9\nBland,F,25-29,7", {}, "20-24,9"),
        ("sex,age,prevalence\nUrban\nF,20-24,9\nRural\nF,25-29,7", {}, "all,female,20-24,9"),
        ("Prevalence in 2019\nsex,age,value\nF,20-24,9", {"YEAR": "2019"}, "20-24,2019,9"),
        (
            "sex,age,prevalence\nF,20-24,9\nNote: type 18 only",
            {"TYPE": "18"},
            "hpv18,female,20-24,9",
        ),
        ("sex,age,prevalence,strain\nF,20-24,9,18", {}, "hpv18,female,20-24,9"),
    ],
    ids=lambda text: str(text)[:40],
)
def test_a_doubtful_table_is_read_once_its_advice_is_followed(read, text, filled_in, rows):
    table, said = read(text)
    assert table is None
    advice = re.search("In a study: (.*?}])", said)[1]
    for placeholder, meant in filled_in.items():
        advice = advice.replace(placeholder, meant)
    table, said = read(text, **tomllib.loads(advice)["data"][0])
    assert table is not None and brief(table).endswith(rows), said


@pytest.mark.parametrize(
    ("text", "named"),
    [
        ("type,sex,age,prevalence\n16,F,20-24,5\n,F,25-29,4", "type is empty"),
        ("type,sex,age,prevalence\n16,F,20-24,5\n,M,20-24,4", "type is empty"),
        ("year,sex,age,prevalence\n2015,F,20-24,5\n,F,25-29,4", "year is empty"),
        ("sex,age,cancer,unit\nF,20-24,0.5,per 1000\nF,25-29,0.4,", "unit is empty"),
        ("sex,age,prevalence\nF,15-20,5\nF,20-25,4", "write 15-19"),
        ("sex,age,cancer\nF,all,25.5\nF,segi-standardised,31.5", "same people twice"),
        ("sex,age,year,prevalence\nF,20-24,early 2000s,5", "expected a year or a period"),
        ("sex,age,cancer\nF,20-29,8.5\nF,30-39,9.5\n* Age-standardised", "its ages are 20-29"),
        ("place,measure,sex,age,value\nA,cancer,F,all,9.5\nB,deaths,F,all,4.5", "one population"),
        ("Deaths a month\nsex,age,value,unit\nF,all,0.5,per 100000", "expected rates a year"),
        ("measure,sex,age_id,value\ncancer,F,14,0.5", "--set age=AGE"),
        ("measure,sex,age,year,baseline,n/N,unit\ncancer,F,20,2015,2005,4/50,% fall", "no fall"),
        ("sex,age,vaccinated (n)\nF,15,38", "may be counts"),
        ("place,year,share_with_a_dose_by_age_15\nA,2019,41", "value=share_with_a_dose_by_age_15"),
    ],
    ids=lambda text: text[:40],
)
def test_what_is_refused(read, text, named):
    table, said = read(text)
    assert table is None and named in said, said


@pytest.mark.parametrize("heading", ["18_HPV", "prev18", "prev_hpv18", "pos 16_18", "p_other"])
def test_a_type_in_a_heading_is_never_taken_for_all_types(read, heading):
    mapping = {"columns": {"value": heading}, "set": {"measure": "prevalence", "sex": "f"}}
    table, said = read(f"age,{heading}\n20-24,4.2", **mapping)
    assert table is None and "type=TYPE" in said


def test_rows_that_are_chosen_by_their_type_are_not_taken_for_all_types(read):
    text, where = "sex,age,prevalence,strain\nF,20-24,9,16\nF,20-24,4,18", {"strain": "18"}
    table, said = read(text, where=where)
    assert table is None and "type=strain" in said
    assert brief(read(text, where=where, columns={"type": "strain"})[0]) == "hpv18,female,20-24,4"


def test_places_are_pooled_whatever_the_case_of_their_heading(read):
    text = "Country,sex,age,prevalence\nAland,F,20-24,9\nBland,F,25-29,7"
    table, said = read(text, where={"country": ["Aland", "Bland"]})
    assert len(table) == 2 and not said


def test_a_row_of_data_that_speaks_of_age_is_not_the_header(read):
    rows = "".join(f"\n{year},Coverage by age 15,{year - 1960}" for year in (2021, 2020, 2019))
    fixed = {"measure": "vaccinated", "sex": "f", "age": 15}
    assert "found 'year', 'series', 'reached'" in read(f"year,series,reached{rows}", set=fixed)[1]


@pytest.mark.parametrize(
    "header",
    [
        "Sex,RateAge25To29,RateAge30To34,RateAge35AndOver",
        "Sex,25-29,30-34,35+",
        "sex,age_25_29,age_30_34,age_35_plus",
        "sex,Y25-29,30 to 34 years,≥35",
        "sex,X25.29,X30.34,35 years and over",
        "Sex,Age group,,\n,25-29,30-34,35+",
        "Sex,Rate per 100000,,\n,25-29,30-34,35+",
    ],
)
@pytest.mark.parametrize("total", ["", "All ages", "Total"])
def test_ages_across_columns(read, header, total):
    text = f"{header},{total}\nF,12.1,24.5,15.2,{'16.5' if total else ''}"
    table, said = read(text, set={"measure": "cancer"})
    assert table is not None, said
    assert dict(zip(table.age, table.value, strict=True)) == {
        "25-29": 12.1,
        "30-34": 24.5,
        "35+": 15.2,
    }


def test_an_empty_type_in_another_series_and_ages_that_are_also_types_stand(read):
    table, _ = read("type,sex,age,prevalence\n16,M,20-39,5\n,F,18-25,14")
    assert list(table.type) == ["hpv16", "all"]
    table, _ = read("measure,sex,30-34,35-39\nprevalence,F,5,4")
    assert list(table.age) == ["30-34", "35-39"]


def test_a_row_from_after_2006_needs_a_programme_or_none():
    data = rows_of(("incidence", "f", "15-19", "2005-2007", 0.3, "per 1000"))
    with pytest.raises(InputError, match='programme = "none"'):
        hpvjax.load_study("hpv6-11", data=data)
    assert len(hpvjax.load_study("hpv6-11", data=data, programme="none").data) == 1


@pytest.mark.parametrize(
    ("sex", "age", "year", "is_reached"),
    [
        ("f", "20-24", "2009", False),
        ("f", "20-24", "2009-2010", True),
        ("m", "20-24", "2010", False),
        ("f", "30-39", "2012", False),
        ("f", "30-39", "2016", True),
        ("f", "15-19", "2010", False),
        ("f", "20-24", "2020", False),
    ],
)
def test_serology_is_refused_where_doses_have_reached(sex, age, year, is_reached):
    campaign = {"sex": "female", "ages": "20-24", "coverage": 0.5, "year": 2010}
    data = rows_of(("seroprevalence", sex, age, year, 20, "%")).assign(tested=100)
    programme = {"efficacy": 0.9, "campaign": [campaign]}
    _, said = outcome(data, lambda x: hpvjax.load_study("australia", data=x, programme=programme))
    assert ("Serology cannot tell" in said) == is_reached


@pytest.mark.parametrize(
    ("ages", "cancer", "deaths", "is_possible"),
    [
        (["segi-standardised"], [22], [31], False),
        (["40-44", "45-49"], [10, 12], [20, 30], False),
        (["40-44", "55-59", "80-84"], [20, 5, 4], [8, 7, 30], True),
        (["75-79", "80-84"], [10, 9], [12, 20], True),
    ],
)
def test_deaths_may_exceed_cases_only_at_some_ages(ages, cancer, deaths, is_possible):
    rows = []
    for measure, values in {"cancer": cancer, "deaths": deaths}.items():
        rows += [
            (measure, "f", *x, "per 100000") for x in zip(ages, [2020] * 3, values, strict=False)
        ]
    study, said = outcome(rows_of(*rows), lambda x: hpvjax.load_study("india", data=x))
    assert (study is not None) == is_possible
    assert is_possible or "mortality is above incidence" in said


def gbd_export(tmp_path, *rows):
    """Invented rates, zipped as the Global Burden of Disease study sends them."""
    columns = ["measure_name", "location_id", "location_name", "age_name", "val"]
    table = pd.DataFrame(rows, columns=columns).assign(
        sex_name="Female", cause_name="Cervical cancer", metric_name="Rate", year=2021
    )
    with zipfile.ZipFile(tmp_path / "gbd.zip", "w") as archive:
        archive.writestr("IHME-1.csv", table.to_csv(index=False))
        archive.writestr("citation.txt", "A citation")
    path = tmp_path / "gbd.zip"
    return [{"file": path, **x} for x in gbd_mappings(path, lambda place: place == "Georgia")]


def test_a_gbd_export_gives_the_country_and_every_rate_that_is_no_total(tmp_path, read):
    ages = {"0-6 days": 0, "<45 years": 2, "45-49 years": 3, "50-69 years": 4, "70+ years": 5}
    mappings = gbd_export(
        tmp_path,
        ("Incidence", 533, "Georgia", "45-49 years", 99),
        *(("Incidence", 35, "Georgia", *x) for x in (ages | {"50+ years": 6}).items()),
        ("Deaths", 35, "Georgia", "All ages", 1.5),
        ("Deaths", 35, "Georgia", "Age-standardized", 2.5),
    )
    cancer, deaths = (read(None, **mapping)[0] for mapping in mappings)
    assert list(cancer["age"]) == ["<45", "45-49", "50-69", "70+"]
    assert list(cancer["value"]) == [2, 3, 4, 5]
    assert (list(deaths["age"]), list(deaths["value"])) == (["all"], [1.5])


@pytest.mark.parametrize(
    ("place", "ages", "named"),
    [
        (533, ["45-49 years"], "may be a state"),
        (35, ["Age-standardized"], "Incidence: has no rates by age"),
        (35, ["50-54 years", "50-69 years"], "'50-69 years' overlap"),
    ],
)
def test_a_gbd_export_is_refused_by_name(tmp_path, place, ages, named):
    with pytest.raises(InputError, match=named):
        gbd_export(tmp_path, *(("Incidence", place, "Georgia", age, 5) for age in ages))


def test_one_table_for_a_list_of_them_is_explained():
    with pytest.raises(InputError, match=r"\[\[entry\]\] for \[entry\]"):
        load_programme({"entry": {"sex": "female", "coverage": 0.9}})


def test_advice_has_only_the_quotes_that_cmd_knows():
    arguments = ["runs/a.toml", "unit=% fall", "Côte d'Ivoire"]
    assert [for_shell(x) for x in arguments] == ["runs/a.toml", '"unit=% fall"', '"Côte d\'Ivoire"']
