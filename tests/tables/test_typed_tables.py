"""The column `type` and the unit `% of all types`, as people write and save them."""

import datetime

import openpyxl
import pandas as pd
import pytest

from hpvjax import HpvjaxWarning, InputError
from hpvjax.model.types import TypeGroup
from hpvjax.study.files.declarations import built_in
from hpvjax.tables import clean_table, read_table

MEASURES = built_in()[1]
GROUPS = (
    TypeGroup("hpv16", (16,)),
    TypeGroup("hpv18", (18,)),
    TypeGroup("low", (6, 11), "Wart types"),
    TypeGroup("three", (31, 33, 45)),
)
HEADER = "measure,type,sex,age,value,unit\n"
pytestmark = pytest.mark.filterwarnings("error::hpvjax.HpvjaxWarning")


@pytest.fixture
def read(tmp_path):
    def read_text(text, groups=GROUPS, **mapping):
        (tmp_path / "rows.csv").write_text(text)
        return read_table({"file": tmp_path / "rows.csv", **mapping}, MEASURES, groups)

    return read_text


def one_row(types):
    return f'{HEADER}prevalence,"{types}",female,20-24,5,%\n'


@pytest.mark.parametrize(
    ("name", "spellings"),
    [
        ("all", ["", "All", "NA", "all types"]),
        ("hpv16", ["16", "16.0", "16,0", "HPV16", "HPV 16", "type 16", "HPV-16*"]),
        ("16/18", ["hpv-16/18", "16, 18", "16,18", "HPV-16, 18", "18/16", "HPV16 and HPV18"]),
        ("low", ["LOW", "wart types", "6/11", "HPV–6/11"]),
        ("31", ["31"]),
        ("6/11/16", ["6/11/16"]),
    ],
)
def test_each_set_of_types_has_one_name(read, name, spellings):
    assert [read(one_row(text)).type[0] for text in spellings] == [name] * len(spellings)


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("16/52", r"no HPV-52\. It has hpv16 \(16\), hpv18 \(18\), low \(6/11\)"),
        ("five", r"'five'; expected all, .* three \(31/33/45\)"),
        ("none", "expected all"),
        ("16-18", "expected all"),
        ("11-Jun", "into a date"),
        ("2026-06-11", "into a date"),
        ("6/11/2026", "into a date"),
        ("6/11/26", "into this date"),
        ("46184", "into a date"),
        ("16.18", "into a decimal"),
    ],
)
def test_what_is_no_set_of_the_studys_types_is_refused(read, text, message):
    with pytest.raises(InputError, match=f"row 2: type is .*{message}"):
        read(one_row(text))


@pytest.mark.parametrize(
    ("cell", "message"), [(datetime.date(2026, 6, 11), "date"), (16.18, "decimal"), (46184, "date")]
)
def test_a_workbooks_dates_and_decimals_are_refused(tmp_path, cell, message):
    book = openpyxl.Workbook()
    book.active.append(HEADER.strip().split(","))
    book.active.append(["prevalence", 16.0, "female", "20-24", 5, "%"])
    book.active.append(["prevalence", cell, "female", "20-24", 5, "%"])
    book.save(tmp_path / "rows.xlsx")
    with pytest.raises(InputError, match=f"row 3: .* into a {message}"):
        read_table(tmp_path / "rows.xlsx", MEASURES, GROUPS)


def test_rows_that_differ_in_type_are_neither_duplicates_nor_totals(read):
    rows = "prevalence,16,f,20-24,5,%\nprevalence,16,f,25-29,4,%\nprevalence,18,f,20-24,2,%\n"
    table = read(f"{HEADER}{rows}prevalence,all,f,20-29,20,%\n")
    assert list(table.type) == ["hpv16", "hpv16", "hpv18", "all"]
    again = read(clean_table(table).to_csv(index=False))
    pd.testing.assert_frame_equal(clean_table(again), clean_table(table))
    with pytest.raises(InputError, match=r"duplicate .* of type hpv16"):
        read(f"{HEADER}{rows}prevalence,HPV-16,f,20-24,6,%\n")


@pytest.mark.parametrize(
    "text",
    [
        "HPV genotype,sex,age,Prevalence (%)\n16,f,20-24,5\n31/33/45,f,20-24,2\n",
        "measure,sex,age,HPV-16 (%),HPV 31/33/45 (%)\nprevalence,f,20-24,5,2\n",
        "measure,sex,age,HPV16,three\nprevalence,f,20-24,5,2\n",
        "sex,age,Prevalence (%)\nHPV-16\nf,20-24,5\nThree\nf,20-24,2\n",
    ],
)
def test_headings_and_subheadings_may_give_the_types(read, text):
    table = read(text)
    assert dict(zip(table.type, table.value, strict=True)) == {"hpv16": 5, "three": 2}


def test_a_mapping_gives_the_type_that_the_table_only_mentions(read):
    titled = "Prevalence of HPV-16\nsex,age,value\nf,20-24,5\n"
    with pytest.raises(InputError, match='type = "TYPE"'):
        read(titled)
    assert read(titled, set={"type": 16}).type[0] == "hpv16"
    named = "virus,sex,age,prevalence\nHPV16,f,20-24,5\nHPV18,f,20-24,2\n"
    with pytest.raises(InputError, match='type = "virus"'):
        read(named)
    assert list(read(named, columns={"type": "virus"}).type) == ["hpv16", "hpv18"]


def test_a_subheadings_type_does_not_run_on_below_another(read):
    with pytest.raises(InputError, match="row 5: type is 'Other types'"), pytest.warns():
        read("sex,age,Prevalence (%)\nHPV-16\nf,20-24,5\nOther types\nf,25-29,2\n")


def test_without_types_the_column_is_unused(read):
    with pytest.warns(HpvjaxWarning, match="the column 'type'"):
        assert "type" not in read(one_row(16), groups=())
    with pytest.raises(InputError, match="One measure is of one HPV type"):
        read(f"{one_row(16)}prevalence,18,female,25-29,4,%\n", groups=())
    with pytest.raises(InputError, match=r"only in a study with \[types\]"):
        read(one_row(16), groups=(), set={"type": 16})


@pytest.mark.parametrize(
    "text",
    [
        "measure,type,sex,age,value,tested,unit\nincidence,6,f,all,60,200,% of all types\n",
        "measure,type,sex,age,positive,tested,unit\nincidence,6,f,all,120,200,% of All Types\n",
        "measure,type,sex,age,cases,tested,unit\nincidence,6,f,all,120,200,percent of all types\n",
        "measure,type,sex,age,value (% of all types)\nincidence,6,f,all,120/200\n",
    ],
)
def test_a_rates_share_of_all_types_is_read_as_a_share(read, text):
    row = read(text).iloc[0]
    assert (row.value, row.tested, row.unit) == (60, 200, "% of all types")


@pytest.mark.parametrize(
    ("row", "groups", "message"),
    [
        ("incidence,6,f,all,120,% of all types", GROUPS, "at most 100%"),
        ("incidence,,f,all,60,% of all types", GROUPS, "always make 100%"),
        ("incidence,,f,all,60,% of all types", (), r"needs a study with \[types\]"),
        ("vaccinated,16,f,all,60,%", GROUPS, "has no type"),
        ("vaccinated,,f,all,60,% of all types", GROUPS, "always make 100%"),
    ],
)
def test_rows_that_cannot_have_their_type_or_unit_are_refused(read, row, groups, message):
    with pytest.raises(InputError, match=message):
        read(f"{HEADER}{row}\n", groups)
