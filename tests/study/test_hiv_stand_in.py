"""A national series of HIV: how it is read, and the table that is made from it."""

import zipfile
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

from hpvjax.errors import HpvjaxWarning, InputError
from hpvjax.study.files.countries import demography_of, find_country
from hpvjax.study.files.hiv_stand_in import YEARS, follow_cohorts, stand_in_table
from hpvjax.tables.hiv_series import read_series, typed_series
from hpvjax.tables.words import LAST_YEAR

pytestmark = pytest.mark.filterwarnings("error::hpvjax.HpvjaxWarning")

PEOPLE = demography_of(find_country("Zambia"))
SERIES = pd.Series({1990: 8.0, 1998: 15.0, 2005: 14.5, 2023: 10.0})  # invented
MALE, FEMALE = 0, 1
DOWNLOAD = """\ufeff"Data Source","World Development Indicators",

"Last Updated Date","2025-07-01",

"Country Name","Country Code","Indicator Name","Indicator Code","1960","1995","1996","2023","2024",
"Kenya","KEN","Prevalence of HIV, total (% of population ages 15-49)","SH.DYN.AIDS.ZS","","9","9","3","",
"Zambia","ZMB","Prevalence of HIV, total (% of population ages 15-49)","SH.DYN.AIDS.ZS","","14.5","","10","",
"""  # noqa: E501


def read(path: Path) -> pd.Series | None:
    return read_series(path, "Zambia", lambda text: text in ("Zambia", "ZMB"))


def at_15_to_49(shares):
    people = PEOPLE.people_in(YEARS)[..., 15:50]
    return pd.Series(100 * np.average(shares[..., 15:50], (1, 2), people), YEARS)


def test_the_cohorts_follow_the_series_and_shrink_before_it():
    found = at_15_to_49(follow_cohorts(SERIES, PEOPLE))
    years = np.arange(1990, 2024)
    np.testing.assert_allclose(found[years], np.interp(years, SERIES.index, SERIES))
    np.testing.assert_allclose(found[[1989, 1982]], [8 * 0.7, 8 * 0.7**8])


def test_the_first_infections_have_the_lognormal_shape_of_each_sex():
    from scipy.stats import lognorm

    first = follow_cohorts(SERIES, PEOPLE)[0]
    ages = np.arange(100) + 0.5
    shape = np.stack([x * lognorm.pdf(ages, 0.75, age, 16.5) for x, age in ((0.7, 17), (1, 12))])
    np.testing.assert_allclose(first / first.sum(), shape / shape.sum())


def test_after_the_series_incidence_halves_every_15_years_and_the_epidemic_ages():
    shares = follow_cohorts(SERIES, PEOPLE)
    women = pd.DataFrame(shares[:, FEMALE], YEARS)
    assert women.loc[2055, 12] / women.loc[2040, 12] == pytest.approx(0.5)  # all are new at 12
    peaks = women.loc[[1995, 2020, 2050]].idxmax(axis=1)
    assert peaks[1995] < 35 < peaks[2020] < 55 < peaks[2050]


def test_those_with_hiv_die_at_the_further_rate_where_nobody_is_infected():
    with pytest.warns(HpvjaxWarning, match="falls to 1.4% in 2000, which is faster"):
        shares = follow_cohorts(pd.Series({1995: 14, 2000: 1.4}), PEOPLE)
    odds = shares / (1 - shares)
    year = 1997 - YEARS[0]
    np.testing.assert_allclose(odds[year + 1, :, 21:], 0.91 * odds[year, :, 20:-1])


def test_the_table_holds_the_mean_of_each_band():
    table = stand_in_table(SERIES, PEOPLE).set_index(["year", "sex", "age"])["share"]
    shares = follow_cohorts(SERIES, PEOPLE)[2010 - YEARS[0], MALE, 30:35]
    wanted = 100 * np.average(shares, weights=PEOPLE.people_in(2010)[MALE, 30:35])
    assert table[2010, "male", "30-34"] == pytest.approx(wanted, abs=1e-4)
    assert table[2100, "female", "85+"] > 0 == table[2010, "female", "5-9"]


def test_the_table_goes_on_shrinking_as_long_as_any_forecast_can_run():
    table = stand_in_table(SERIES, PEOPLE).query("sex == 'female' and age == '50-54'")
    shares = table.set_index("year")["share"]
    halved = shares[np.arange(2105, LAST_YEAR + 1, 15)].to_numpy()
    np.testing.assert_allclose(halved[1:] / halved[:-1], 0.5, rtol=0.01)
    assert shares.index[-1] == LAST_YEAR


def test_a_series_that_begins_late_is_said_to_be_held_level():
    with pytest.warns(HpvjaxWarning, match="begins in 2023, so .* holds its 10% back to 1990"):
        assert at_15_to_49(follow_cohorts(SERIES[[2023]], PEOPLE))[1990] == pytest.approx(10)


@pytest.mark.parametrize(
    "text",
    [
        DOWNLOAD,
        "Country Name,Country Code,Year,Value\nKenya,KEN,1995,9\nZambia,ZMB,2023,10\n"
        "Zambia,ZMB,1995,14.5\nZambia,ZMB,1996,\n",
        "Series Code,Country Code,1995 [YR1995],1996 [YR1996],2023 [YR2023]\n"
        "SP.POP.TOTL,ZMB,9e6,9e6,2e7\nSH.DYN.AIDS.ZS,ZMB,14.5,..,10\n",
        "HIV at 15-49\n\nYear;Prevalence (%)\n1995;14,5\n2023;10\nSource: invented\n",
    ],
)
def test_each_layout_gives_the_countrys_series(tmp_path, text):
    (tmp_path / "hiv.csv").write_text(text, "utf-8")
    assert list(read(tmp_path / "hiv.csv").items()) == [(1995, 14.5), (2023, 10)]


def test_the_world_banks_zip_is_read_without_its_metadata(tmp_path):
    with zipfile.ZipFile(tmp_path / "API.zip", "w") as archive:
        for kind in ("Indicator", "Country"):
            archive.writestr(f"Metadata_{kind}_API_SH.DYN.AIDS.ZS_DS2.csv", "Country Code\nZMB\n")
        archive.writestr("API_SH.DYN.AIDS.ZS_DS2.csv", DOWNLOAD)
    assert read(tmp_path / "API.zip").to_dict() == {1995: 14.5, 2023: 10}


@pytest.mark.parametrize(
    ("text", "message"),
    [
        (DOWNLOAD.replace("SH.DYN.AIDS.ZS", "SH.HIV.INCD.ZS"), "holds the indicator"),
        (DOWNLOAD.replace("Zambia", "Malawi").replace("ZMB", "MWI"), "no figures for Zambia"),
        ("year,value\n1995,14\n1995,15\n", "row 3: found 1995 twice"),
        ("year,value\n1995,0.14\n2023,0.1\n", "looks like a proportion"),
        ("year,value,share\n1995,14,15\n", "two columns hold"),
        ("a,b\n1,2\n", "found no header"),
    ],
)
def test_a_file_that_is_no_such_series_is_refused(tmp_path, text, message):
    (tmp_path / "hiv.csv").write_text(text, "utf-8")
    with pytest.raises(InputError, match=message):
        read(tmp_path / "hiv.csv")


def test_a_typed_series_may_be_in_any_order_and_small_if_it_says_per_cent():
    assert list(typed_series("2023 = 0.2%; 1995=0.3%,").items()) == [(1995, 0.3), (2023, 0.2)]
    assert typed_series({1995: 1.234, 2023: 10}).to_dict() == {1995: 1.234, 2023: 10}


@pytest.mark.parametrize(
    ("typed", "message"),
    [
        ("1995=140", "the value for 1995 is 140; expected the per cent"),
        ("1995=0.14,2023=0.1", "Write 14, or 0.14%"),
        ("1995=14,5", "has '5'; expected YEAR=PERCENT"),
        ("95=14", "found the year '95'"),
        ("1995=many", "the value for 1995 is 'many'"),
        ("1995=0", "no value above 0"),
        ({}, "no value above 0"),
    ],
)
def test_a_mistyped_series_is_refused(typed, message):
    with pytest.raises(InputError, match=message):
        typed_series(typed)
