"""A country's people: finding them, reading them, and what they do to rows."""

import json

import numpy as np
import pandas as pd
import pytest

import hpvjax
from hpvjax import InputError
from hpvjax.storage.formats import format_for
from hpvjax.storage.run_folder import study_files
from hpvjax.study.files.countries import countries, demography_of, find_country, type_shares
from hpvjax.study.files.writing import fingerprint
from tests.support import TYPED, typed_study

pytestmark = pytest.mark.filterwarnings("error::hpvjax.HpvjaxWarning")
TABLE = pd.read_csv(TYPED / "demography.csv")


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
    with pytest.warns(hpvjax.HpvjaxWarning, match="count twice"):
        study = typed_study(tmp_path)
    wanted = json.loads((TYPED / "expected.json").read_text())["people_in_2025"]
    np.testing.assert_allclose(study.people.by_year(study.structure, np.array([2025]))[0], wanted)


def test_a_row_of_all_ages_counts_the_children_and_the_very_old():
    row = {"measure": "incidence", "sex": "female", "age": "all", "value": 3, "unit": "per 1000"}
    study = hpvjax.load_study("hpv6", data=pd.DataFrame([row]), demography=TABLE)
    by_band = TABLE.query("year == 2020").groupby("age", sort=False)["population"].sum().to_numpy()
    rates = np.arange(1.0, 10)
    wanted = (by_band[3:12] @ rates + by_band[12:].sum() * rates[-1]) / by_band.sum()
    terms = study.design.terms(np.broadcast_to(rates, (1, 2, 2, 4, 9)))
    assert study.design.rows(np.asarray(terms)).item() == pytest.approx(wanted)


@pytest.mark.parametrize("people", [{"country": "Fiji"}, {"demography": TABLE}])
def test_a_stored_study_has_the_same_people(people, tmp_path):
    study = hpvjax.load_study("hpv6", model={"population_year": 2031}, **people)
    for name, text in study_files(study).items():
        (tmp_path / name).write_text(text, "utf-8")
    stored = hpvjax.load_study(tmp_path)
    assert fingerprint(stored) == fingerprint(study) and format_for(study) == 3
    assert fingerprint(study) != fingerprint(hpvjax.load_study("hpv6", **people))
    np.testing.assert_array_equal(stored.people.demography.people, study.people.demography.people)


def test_a_demography_and_a_population_each_replace_the_bases():
    assert hpvjax.load_study("us-cancer", country="US").people.population is None
    own = hpvjax.load_study("cervical-cancer", country="US")
    assert own.in_calendar_time and [x.name for x in own.counted_measures] == ["cancer", "deaths"]
    with pytest.warns(hpvjax.HpvjaxWarning):
        assert not hpvjax.load_study("india", model={"population": [1] * 36}).in_calendar_time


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
