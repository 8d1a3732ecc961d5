"""Rows that are among the vaccinated or the unvaccinated, or of some birth cohorts."""

import io

import pandas as pd
import pytest

import hpvjax
from hpvjax import HpvjaxWarning, InputError
from hpvjax.tables import clean_table
from tests.support import read_table


def frame(text):
    return pd.read_csv(io.StringIO(text), dtype=str, keep_default_na=False)


def test_people_and_cohorts_as_people_write_them():
    table = read_table(
        frame(
            "Vaccination status,Birth cohort,sex,year,Prevalence among women (%)\n"
            "Ever vaccinated,1995–97,F,2016,2\nNever vaccinated,1995-1997,F,2016,9\n"
            "Everyone,1990,F,2016,11"
        )
    )
    written = clean_table(table)
    assert written[["among", "age", "born", "value"]].fillna("").to_numpy().tolist() == [
        ["vaccinated", "all", "1995-1997", 2],
        ["unvaccinated", "all", "1995-1997", 9],
        ["", "all", "1990", 11],
    ]
    pd.testing.assert_frame_equal(clean_table(read_table(written)), written)
    assert not {"among", "born"} & {*clean_table(table[2:].assign(born=None))}


@pytest.mark.parametrize(
    ("column", "parts", "total"),
    [("among", ["vaccinated", "unvaccinated"], "all"), ("born", ["1995", "1996"], "1995-1996")],
)
def test_a_total_over_people_or_cohorts_is_skipped(column, parts, total):
    rows = pd.DataFrame({column: [*parts, total], "sex": "f", "age": "18-24", "year": 2016})
    rows["prevalence"] = 5
    with pytest.warns(HpvjaxWarning, match="row 3: skipped, because it is a total"):
        assert list(read_table(rows)[column]) == parts
    assert len(read_table(rows[1:])) == 2


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("born,sex,prevalence\n1995,F,5", "needs a year"),
        ("among,sex,age,vaccinated\nunvaccinated,F,15,5", "share of everyone"),
        ("among,sex,age,prevalence\npartly,F,15,5", "expected one of vaccinated"),
        ("among,sex,age,prevalence\nunvaccinated,F,15-19,5\n,F,20-24,6", "among is empty"),
        ("sex,age,Prevalence (unvaccinated)\nF,15-19,5", "among=AMONG"),
    ],
)
def test_a_row_whose_people_are_unclear_is_refused(text, message):
    with pytest.raises(InputError, match=message):
        read_table(frame(text))


def test_what_a_study_makes_of_such_rows():
    def load(study, **cells):
        row = {"sex": "f", "year": 2015, "seroprevalence": 20, "tested": 100}
        return hpvjax.load_study(study, data=pd.DataFrame([row | cells]))

    with pytest.raises(InputError, match='among = "unvaccinated"'):
        load("australia", born=1995)
    assert len(load("australia", born=1995, among="unvaccinated").data) == 1
    assert len(load("australia", born=1970).data) == 1
    with pytest.raises(InputError, match="the ages 55-65 reach beyond"):
        load("australia", born="1950-1960")
    with pytest.raises(InputError, match="needs the vaccination that took place"):
        load("hpv6", age="20-24", among="vaccinated")
    for nobody in ({"born": 1970, "among": "vaccinated"}, {"born": 1995, "age": "30-34"}):
        with pytest.raises(InputError, match="row 1: none of the model's people"):
            load("australia", **nobody)
