"""A country's people: finding them, reading them, and what they do to rows."""

import json

import numpy as np
import pandas as pd
import pytest

import hpvjax
from hpvjax import InputError
from hpvjax.storage.run_folder import study_files
from hpvjax.study.demography import Demography
from hpvjax.study.files.countries import countries, demography_of, find_country, type_shares
from hpvjax.study.files.writing import fingerprint
from hpvjax.tables.by_year_and_age import clean_demography, read_demography
from tests.support import TYPED, typed_study

pytestmark = pytest.mark.filterwarnings("error::hpvjax.HpvjaxWarning")
TABLE = pd.read_csv(TYPED / "demography.csv").query("year in (2000, 2020, 2050)")


@pytest.mark.parametrize(
    ("text", "code"),
    [("kenya", "KEN"), ("KE", "KEN"), ("COTE D'IVOIRE", "CIV"), ("Ivory Coast", "CIV"),
     ("U.S.A.", "USA"), ("Viet Nam", "VNM"), ("turkiye", "TUR"), ("St Lucia", "LCA"),
     ("DR Congo", "COD"), ("NA", "NAM"), ("and", "AND"), ("The Gambia", "GMB"), ("Niger", "NER")],
)  # fmt: skip
def test_a_country_is_found_by_any_of_its_names(text, code):
    assert find_country(text).iso3 == code


@pytest.mark.parametrize(
    ("text", "near"), [("Korea", "North Korea, South Korea"), ("Indai", "India"), ("", "ISO code")]
)
def test_a_miss_lists_near_names_and_never_guesses(text, near):
    with pytest.raises(InputError, match=near):
        find_country(text)


def test_every_name_leads_to_its_own_country_and_every_country_has_type_shares():
    assert len(countries()) == 187
    for country in countries():
        assert {find_country(name) for name in country.names if name} == {country}
    for country in {x.region: x for x in countries()}.values():
        assert 40 < type_shares(country)[1]["hpv16"] < 80


def test_the_built_in_figures_are_the_uns_without_the_deaths_of_covid():
    india = demography_of(find_country("India"))
    assert india.people_in(2020).sum() == pytest.approx(1.4026e9, rel=1e-3)
    before, during, after = india.death_rates[np.isin(india.years, [2010, 2020, 2030])]
    np.testing.assert_allclose(during, np.sqrt(before * after), rtol=2e-4)
    np.testing.assert_array_equal(india.people_in(2300), india.people_in(2100))


def test_each_years_people_match_the_reference(tmp_path):
    study = typed_study(tmp_path)
    wanted = json.loads((TYPED / "expected.json").read_text())["people_in_2025"]
    np.testing.assert_allclose(study.people.by_year(study.structure, np.array([2025]))[0], wanted)


def test_a_row_of_all_ages_counts_its_own_sexs_children_and_the_very_old():
    row = {"measure": "incidence", "sex": "female", "age": "all", "value": 3, "unit": "per 1000"}
    study = hpvjax.load_study("hpv6", data=pd.DataFrame([row]), demography=TABLE)
    by_band = TABLE.query("year == 2020 and sex == 'female'")["population"].to_numpy()
    rates = np.arange(1.0, 10)
    wanted = (by_band[3:12] @ rates + by_band[12:].sum() * rates[-1]) / by_band.sum()
    terms = study.design.terms(np.broadcast_to(rates, (1, 2, 2, 9)))
    assert study.design.rows(np.asarray(terms)).item() == pytest.approx(wanted)


@pytest.mark.parametrize("people", [{"country": "Fiji"}, {"demography": TABLE}])
def test_a_stored_study_has_the_same_people(people, tmp_path):
    study = hpvjax.load_study("hpv6", model={"population_year": 2031}, **people)
    for name, text in study_files(study).items():
        (tmp_path / name).write_text(text, "utf-8")
    stored = hpvjax.load_study(tmp_path)
    assert fingerprint(stored) == fingerprint(study)
    assert fingerprint(study) != fingerprint(hpvjax.load_study("hpv6", **people))
    np.testing.assert_array_equal(stored.people.demography.people, study.people.demography.people)


def test_a_demography_and_a_population_each_replace_the_bases():
    assert hpvjax.load_study("us-cancer", country="US").people.population is None
    own = hpvjax.load_study("cervical-cancer", country="US")
    assert own.in_calendar_time and [x.name for x in own.counted_measures] == ["cancer", "deaths"]
    ages = own.structure.ages
    with pytest.warns(hpvjax.HpvjaxWarning):
        assert not hpvjax.load_study("india", model={"population": [1] * ages}).in_calendar_time


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"demography": TABLE.drop(3)}, "gap at the ages 15-19 of females in 2000"),
        ({"demography": TABLE.replace("10-14", "10-16")}, "overlap"),
        ({"demography": pd.concat([TABLE, TABLE[:1]])}, "overlap"),
        ({"demography": TABLE.query("sex == 'female'")}, "no males in 2000"),
        ({"demography": TABLE.assign(population=-TABLE["population"])}, "row 1: population is -"),
        (
            {"demography": TABLE.assign(death_rate=1000 * TABLE["death_rate"])},
            "7 per 1000 is 0.007",
        ),
        ({"demography": TABLE[~TABLE["age"].isin(["95-99", "100+"])]}, "to be open"),
        ({"demography": TABLE.drop(columns="death_rate")}, "no column for death_rate"),
        ({"demography": TABLE.replace("male", "both")}, "no totals"),
        ({"demography": TABLE, "country": "Fiji"}, "both country and demography"),
        ({"country": "Fiji", "model": {"population_size": 10}}, "both country and population_size"),
        ({"model": {"population_year": 2010}}, "population_year needs"),
        ({"country": "Fiji", "model": {"age_edges": [15, 101, 110]}}, "nobody aged 101-109"),
    ],
)
def test_bad_people_are_explained(options, message):
    with pytest.raises(InputError, match=message):
        hpvjax.load_study("hpv6", **options)


def test_chinas_cohorts_keep_their_size_between_the_uns_decades():
    china = demography_of(find_country("China"))
    girls = china.people_in(np.arange(2020, 2031))[:, 1]
    # Those who are 9 in 2027, and those born in 2024, who are in the table of 2030 alone.
    assert girls[7, 9] == pytest.approx(girls[10, 12], rel=0.03)
    assert girls[4, 0] == pytest.approx(girls[10, 6], rel=0.01)


def test_people_without_migration_are_carried_exactly_from_birth_to_the_oldest_age():
    births = np.random.default_rng(0).uniform(1e5, 2e5, 131)  # of the years 1900 to 2030
    years, ages = np.arange(2000, 2031)[:, None], np.arange(101)
    wanted = births[years - ages - 1900] * np.exp(-0.02 * ages)
    rows = [
        (year, sex, age, age + 1, wanted[year - 2000, age], 0.02)
        for year in (2000, 2030)
        for sex in ("male", "female")
        for age in ages
    ]
    columns = ["year", "sex", "age_low", "age_high", "population", "death_rate"]
    demography = Demography.of(pd.DataFrame(rows, columns=columns))
    np.testing.assert_allclose(demography.people_in(years[:, 0])[:, 1, :100], wanted[:, :100])
    np.testing.assert_array_equal(demography.people_in(1900), demography.people_in(2000))
    np.testing.assert_allclose(demography.death_rates_in(np.array([1900, 2013, 2200])), 0.02)


def test_an_open_band_thins_out_by_its_death_rate_and_loses_nobody():
    bands = [("0-64", 650_000, 0.002), ("65+", 100_000, 0.05)]
    rows = [(2020, sex, *band) for sex in ("male", "female") for band in bands]
    women = Demography.of(read_demography(pd.DataFrame(rows, columns=TABLE.columns))).people[0, 1]
    np.testing.assert_allclose(women[:65], 10_000)
    np.testing.assert_allclose(women[66:] / women[65:-1], np.exp(-0.05))
    assert women[65:].sum() == pytest.approx(100_000)


def written(folder, multiple=1, heading="population", above="", below="", **columns):
    table = TABLE.assign(population=TABLE["population"] / multiple, **columns)
    text = table.rename(columns={"population": heading}).to_csv(index=False, float_format="%.10g")
    (folder / "people.csv").write_text(f"{above}\n{text}{below}\n", "utf-8")
    return folder / "people.csv"


@pytest.mark.parametrize(
    ("multiple", "where"),
    [
        (1e3, {"above": "Population by age and sex (thousands)"}),
        (1e3, {"above": "Table 10. Population, 2000-2050, in 1,000s"}),
        (1e3, {"above": "Population in thousands, ages 0 to 100+"}),
        (1e3, {"below": "Note: figures are in thousands of persons."}),
        (1e3, {"heading": "Population ('000)"}),
        (1e3, {"heading": "pop_000s"}),
        (1e3, {"heading": "Population x1000"}),
        (1e3, {"heading": "Population (×10³)"}),
        (1e3, {"heading": "Pop (k)"}),
        (1e3, {"unit": "Thousands"}),
        (1e2, {"heading": "Population (x 100)"}),
        (1e4, {"above": "Unit: 10,000 persons"}),
        (1e4, {"above": "In tens of thousands"}),
        (1e5, {"heading": "Population in lakhs"}),
        (1e6, {"heading": "People, millions"}),
        (1, {"heading": "Population (persons)"}),
        (1, {"above": "Ten regions of 5.6 million people, 2000, rounded to the nearest thousand"}),
        (1, {"below": '"About 5,600,000 people. Deaths per 100,000 were converted."'}),
        (1, {"place": "Utopia", "code": 1000}),
    ],
)
def test_a_multiple_is_read_wherever_the_table_states_it(multiple, where, tmp_path):
    found = read_demography(written(tmp_path, multiple, **where))
    np.testing.assert_allclose(found["population"], read_demography(TABLE)["population"])


@pytest.mark.parametrize(
    ("multiple", "where", "message"),
    [
        (1e3, {}, "look like thousands"),
        (1e6, {}, "look like thousands"),
        (1, {"VarID": 2, "MidPeriod": 2000}, "look like thousands"),
        (1e3, {"above": "In millions", "heading": "Population (000s)"}, "different units"),
        (1e3, {"UNIT_MULT": 3}, "no unit of people"),
        (1e3, {"heading": "Population (%)"}, "no column for population"),
    ],
)
def test_a_multiple_in_doubt_is_refused(multiple, where, message, tmp_path):
    with pytest.raises(InputError, match=message):
        read_demography(written(tmp_path, multiple, **where))


def test_few_people_with_decimals_are_written_and_stored_as_persons(tmp_path):
    few = read_demography(written(tmp_path, 1e3, "population (persons)"))
    pd.testing.assert_frame_equal(read_demography(clean_demography(few)), few)
    pd.testing.assert_frame_equal(read_demography(written(tmp_path, 1e3), is_stored=True), few)


def test_death_rates_take_the_base_that_their_heading_gives():
    table = TABLE.assign(death_rate=1000 * TABLE["death_rate"])
    found = read_demography(table.rename(columns={"death_rate": "Death rate (per 1,000)"}))
    np.testing.assert_allclose(found["death_rate"], read_demography(TABLE)["death_rate"])


def test_a_study_may_say_that_nobody_was_vaccinated():
    study = hpvjax.load_study(
        "australia",
        programme="none",
        data=hpvjax.load_study("hpv6").data[
            ["measure", "sex", "age", "value", "lower", "upper", "unit"]
        ],
    )
    assert study.programme is None and study.nobody_vaccinated
    assert not hpvjax.load_study("hpv6").nobody_vaccinated
