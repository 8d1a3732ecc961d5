"""A stratum's table, its name, and the data rows that are among its levels."""

import io

import numpy as np
import pandas as pd
import pytest
from scipy import stats

from hpvjax import InputError
from hpvjax.model.structure import WHO_STANDARD, Structure
from hpvjax.study.stratum import Stratum
from hpvjax.tables.by_year_and_age import clean_stratum, read_stratum
from tests.study.screened import SHARES, load

HEADER = "year,sex,age,share\n"
MEN = "2000,male,15-49,5\n"


def read(text, folder):
    (folder / "hiv.csv").write_text(text)
    return read_stratum(folder / "hiv.csv")


def rows(*lines):
    text = "\n".join(["measure,among,sex,age,year,value,lower,upper,unit", *lines])
    return pd.read_csv(io.StringIO(text), dtype=str, keep_default_na=False)


def test_shares_follow_straight_lines_and_stay_level_beyond(tmp_path):
    women = "2000,F,20-29,10\n2000,F,40+,20\n2010,F,20-29,30\n2010,M,15-49,5\n"
    stratum = Stratum("hiv", read(HEADER + MEN + women, tmp_path))
    ages = Structure((10, 20, 47.5, 80))  # whose midpoints are 15, 33.75 and 63.75
    shares = stratum.shares_in(np.array([1990, 2000, 2005, 2050]), ages)
    in_2000 = [0.1, 0.15, 0.2]
    np.testing.assert_allclose(shares[:, 1], [in_2000, in_2000, [0.2, 0.225, 0.25], [0.3] * 3])
    np.testing.assert_allclose(shares[:, 0], 0.05)
    assert stratum.changes
    assert not Stratum("hiv", read_stratum(SHARES.replace(30, 10))).changes


@pytest.mark.parametrize(
    "text",
    [
        "Year;Gender;Age group;Prevalence (%)\n2000;Men;15–49;0,5\n2000;Women;15 to 49;0,75\n",
        "HIV\nyear,sex,age,share (proportion)\n2000,m,15-49,0.005\n2000,f,15-49,0.0075\nSource: x",
        HEADER + "2000,f,15-49,0.75%\n2000,m,15-49,0.5%\n",
    ],
)
def test_tables_as_people_write_them(text, tmp_path):
    table = read(text, tmp_path)
    assert table.to_numpy().tolist() == [
        [2000, "female", 15, 50, 0.75],
        [2000, "male", 15, 50, 0.5],
    ]
    pd.testing.assert_frame_equal(read_stratum(clean_stratum(table)), table)


@pytest.mark.parametrize(
    ("text", "message"),
    [
        (HEADER + MEN + "2000,f,15-49,105", "row 3: share is '105'; expected per cent, 0 to 100"),
        (HEADER + MEN + "2000,f,15-49,-1", "expected per cent, 0 to 100"),
        (HEADER + MEN + "2000,f,15-49,", "row 3: share is empty"),
        (HEADER + "2000,m,15-49,0.05\n2000,f,15-49,0.12", "may be proportions"),
        ("year,sex,age,share (proportion)\n" + MEN, "expected a proportion, 0 to 1"),
        (HEADER + MEN, "has no females in 2000"),
        (HEADER + MEN + "2000,both,15-49,6", "expected male or female, and no totals"),
        (HEADER + MEN + "2000,f,15-25,6\n2000,f,25-34,7", "row 4: the ages 25-34 .* overlap"),
        ("sex,age,share\nf,15-49,5", "no column for year"),
    ],
)
def test_a_faulty_table_is_refused(text, message, tmp_path):
    with pytest.raises(InputError, match=message):
        read(text, tmp_path)


@pytest.mark.parametrize("name", ["female", "cure", "cancer", "vaccinated", "TR", "exp", "all"])
def test_a_name_that_is_taken_is_refused(name, tmp_path):
    with pytest.raises(InputError, match=f"the name '{name}' is taken"):
        load(tmp_path, stratum={"name": name, "shares": SHARES})


def formulas(**texts):
    return {"parameters": {name: {"formula": text} for name, text in texts.items()}}


DEBUT = formulas(age_factor="logistic(age - debut)", debut="17")
EARLIER = {"change": [{"year": 2020, "set": {"debut": "debut - hiv"}}]}


@pytest.mark.parametrize(
    ("overrides", "message"),
    [
        (formulas(age_factor="1 + hiv"), "hiv goes into the mixing parameter age_factor"),
        (formulas(EPSa="x / 2", x="hiv"), "EPSa: .* varies by the stratum; expected a single"),
        (DEBUT | {"programme": EARLIER}, r"age_factor \(through change 1, which sets debut\)"),
        (formulas(discrepancy="0.1 + hiv"), "varies by the stratum; expected a single number"),
        ({"model": {"ageing": "groups"}}, r"\[stratum\] needs people who age by birthdays"),
        ({"likelihood": "paper"}, "cannot take calendar years"),
        ({"stratum": {"name": "with hiv", "shares": SHARES}}, "one that formulas can use"),
        ({"stratum": "none"}, "unknown name 'hiv'"),
        ({"data": rows("cancer,,f,20-39,,5,4,6,per 100000")}, "has no year, and the share of hiv"),
        ({"data": rows("cancer,hiv,f,10-14,2005,5,4,6,per 100000")}, "none of the model's people"),
        ({"data": rows("hiv,hiv,f,20-39,2005,5,4,6,%")}, "hiv is a share of everyone"),
        ({"data": rows("hiv,,f,0-39,2005,5,4,6,%")}, "begin below the model's first"),
        ({"data": rows("cancer,yes,f,20-39,2005,5,4,6,per 100000")}, "hiv, not hiv"),
        ({"data": rows("cancer,,f,20-39,2005,5,4,6,ratio")}, "Expected that level"),
        ({"data": rows("cancer,hiv,f,20-39,2005,5,0,6,ratio")}, "interval above 0"),
    ],
)
def test_what_a_stratum_cannot_go_with_is_refused(overrides, message, tmp_path):
    with pytest.raises(InputError, match=message):
        load(tmp_path, **overrides)


def test_a_table_that_speaks_of_the_stratum_must_say_whom_it_is_among(tmp_path):
    file = tmp_path / "rows.csv"
    file.write_text(
        "Women with HIV\nmeasure,sex,age,year,value,tested\nprevalence,f,20-39,2005,5,99"
    )
    with pytest.raises(InputError, match="put hiv, not hiv or all for AMONG"):
        load(tmp_path, data=file)


def test_rows_among_a_level_are_weighed_by_its_people_in_their_years(tmp_path):
    table = rows(
        "cancer,HIV+,f,10-59,2005,50,40,60,per 100000",
        "cancer,HIV-,f,10-59,1990,5,4,6,per 100000",
        "cancer,with HIV,f,who-standardised,2010,50,40,60,per 100000",
        "hiv,,f,20-39,2009-2010,29,28,30,%",
    )
    study = load(tmp_path, data=table)
    assert list(study.data["among"].fillna("")) == ["hiv", "not hiv", "hiv", ""]
    dating = study.dating
    assert list(dating.times) == [*range(2000, 2011), np.inf]  # though there is no programme
    inside, outside, standardised, everyone = map(dating.shares, study.data.itertuples())

    # There are equally many people at each age.
    people = np.repeat([0, 20, 2], [10, 20, 20])
    np.testing.assert_allclose(inside[5, 1], people / people.sum())
    people = np.repeat([100, 90, 98], [10, 20, 20])
    np.testing.assert_allclose(outside[-1, 1], people / people.sum())
    np.testing.assert_allclose(everyone[9:11, 1, 10:30], 1 / 40)
    # Nobody aged 10-19 is in the stratum, so the standard goes without those two bands.
    standard = np.array(WHO_STANDARD) / (sum(WHO_STANDARD) - sum(WHO_STANDARD[2:4]))
    by_band = standardised[10, 1].reshape(-1, 5).sum(axis=1)
    np.testing.assert_allclose(by_band, [0, 0, *standard[4:11], standard[11:].sum()])


def test_a_ratio_compares_the_levels_at_the_same_ages_on_the_log_scale(tmp_path):
    study = load(tmp_path, data=rows("cancer,hiv,f,20-59,2000,4,2,8,rate ratio"))
    design = study.design
    rates = np.zeros((len(design.times), len(study.views), len(study.measures), 2, 50))
    for place, view in enumerate(study.views):
        young, old = {"hiv": (30, 100), "not hiv": (10, 20)}.get(view.among, (0, 0))
        rates[:, place, 0, 1] = np.repeat([young, old], [30, 20])
    terms = design.terms(rates.reshape(len(rates), -1, 2, 50))
    ratio = (10 * 30 + 2 * 100) / (10 * 10 + 2 * 20)  # 10% are in it at 20-39, and 2% at 40-59
    np.testing.assert_allclose(design.rows(terms), [ratio])

    likelihood = study.build_likelihood()
    noise = {"discrepancy": 0.1, "fall_discrepancy": 0.25}
    sd = np.hypot(np.log(4) / 3.92, 0.1)
    expected = stats.norm.logpdf(np.log(4), np.log(ratio), sd)
    np.testing.assert_allclose(likelihood.by_row(terms, likelihood.observed, noise), [expected])
    logs = np.log(likelihood.simulate(np.random.default_rng(0), np.tile(terms, (4000, 1)), noise))
    np.testing.assert_allclose([logs.mean(), logs.std()], [np.log(ratio), sd], atol=0.02)
    moved = likelihood.with_values(np.array([3.0]))
    np.testing.assert_allclose(moved[["lower", "upper"]], [[1.5, 6]])
