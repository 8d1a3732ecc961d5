import datetime
import math
import subprocess
import sys
import zipfile

import numpy as np
import openpyxl
import pandas as pd
import pytest

from hpvjax.errors import HpvjaxWarning, InputError
from hpvjax.tables import clean_table
from tests.support import read_table

pytestmark = pytest.mark.filterwarnings("error::hpvjax.errors.HpvjaxWarning")

HEAD = "measure,sex,age,value"
CLEAN = f"""{HEAD},lower,upper,unit
incidence,male,15-19,1.66,0.46,2.86,per 1000
seroprevalence,female,45+,13.4,9.1,18.8,%
"""


@pytest.fixture
def read(tmp_path):
    def read(content):
        path = tmp_path / "survey.csv"
        path.write_bytes(content if isinstance(content, bytes) else content.encode())
        return read_table(path)

    return read


def as_csv(table):
    return clean_table(table).to_csv(index=False, lineterminator="\n")


def workbook(path, rows, formats=()):
    book = openpyxl.Workbook()
    book.active.append(["Read me first"])
    sheet = book.create_sheet("Data")
    for row in rows:
        sheet.append(row)
    for cell in formats:
        sheet[cell].number_format = "0.0%"
    book.save(path)
    return path


def test_columns_of_the_standard_table(read):
    table = read("Title\n\n" + CLEAN)
    assert ",".join(table) == (
        f"{HEAD},lower,upper,unit,time,year,baseline,among,born,activity,tested,cases,"
        "person_years,simulated,age_low,age_high,origin"
    )
    assert list(table.origin) == ["survey.csv, row 4", "survey.csv, row 5"]
    assert list(table.age_high) == [20, math.inf]
    assert table.simulated.dtype == bool


@pytest.mark.parametrize(
    "content",
    [
        *(
            CLEAN.replace("-", "–").encode(encoding)
            for encoding in ("utf-8", "utf-8-sig", "utf-16", "utf-32", "cp1252")
        ),
        CLEAN.replace("\n", "\r"),
        CLEAN.replace("\n", "\r\n"),
        CLEAN.replace(",", "\t"),
        CLEAN.replace(",", " , ").upper(),
        "sep=;\n" + CLEAN.replace(",", ";").replace(".", ","),
        f"Table 1, by sex, age\n,,,\n{CLEAN}\nSource: Newall et al., 2008\n* men, women\n",
        "".join(f",{line},,x\n" for line in CLEAN.splitlines()),
        "Measure,Gender,Age group,Value,95% CI\nIncidence,M,15 to 19,1.66,0.46-2.86\n"
        'Seroprevalence,women,≥45 years,13.4%,"(9.1, 18.8)"',
        f'{HEAD},unit\nincidence,men,15-19 years,166 (46-286),"per 100,000"\n'
        "seroprevalence,F,45 and over,0.134 (0.091 to 0.188),proportion",
    ],
)
def test_reads_like_the_clean_file(read, content):
    assert as_csv(read(content)) == CLEAN


@pytest.mark.parametrize(
    ("text", "label", "low", "high"),
    [
        ("<20", "<20", 0, 20),
        ("0-19", "<20", 0, 20),
        ("17.0", "17", 17, 18),
        ("All ages", "all", 0, math.inf),
        ("15-<20", "15-19", 15, 20),
        ("45 years or older", "45+", 45, math.inf),
    ],
)
def test_ages(read, text, label, low, high):
    row = read(f"{HEAD}\nincidence,m,{text},1").iloc[0]
    assert (row.age, row.age_low, row.age_high) == (label, low, high)


@pytest.mark.parametrize(
    ("content", "column", "expected"),
    [
        (f"{HEAD} (%)\nseroprevalence,m,20,0.5", "value", 0.5),
        (f"{HEAD} (2005),unit\nincidence,m,20,5,per 1000.0", "value", 5),
        (f"{HEAD} per 100 000\nincidence,m,20,50", "value", 0.5),
        ("sex,age,Incidence (per person-year)\nm,20,0.00166", "value", 1.66),
        (f"{HEAD},simulated\nincidence,m,20,-2,TRUE", "value", -2),
        (f"{HEAD},simulated\nincidence,m,20,200,true", "value", 200),
        (f'{HEAD},tested\nprevalence,m,20,5,"1,234"', "tested", 1234),
        ("measure;sex;age;value;tested\nprevalence;m;20;5,5;1.234", "tested", 1234),
        ("measure;sex;age;value\nincidence;m;20;1,234\nincidence;f;20;1,5", "value", 1.234),
    ],
)
def test_numbers(read, content, column, expected):
    assert read(content)[column][0] == expected


@pytest.mark.parametrize(
    ("columns", "row", "cause"),
    [
        ("", "incidence,m,20,-99", "negative"),
        (",simulated", "prevalence,m,20,-1,true", "negative"),
        ("", "prevalence,m,20,101", "at most 100%"),
        ("", "incidence,m,20,inf", "finite"),
        ("", "incidence,m,20,1e999", "finite"),
        ("", "incidence,m,20,166", "no unit"),
        ("", "seroprevalence,m,20,0.13", "proportions"),
        ("", 'incidence,m,20,"1,234"', "1.234 or 1234"),
        ("", "incidence,m,20,1,66", "5 cells"),
        ("", "incidense,m,20,1", "Did you mean 'incidence'"),
        ("", "incidence;m;20-24;1", "delimiter"),
        ("", "incidence,,20,1", "sex is empty"),
        ("", "incidence,m,Oct-14,1", "date"),
        ("", "incidence,m,41913,1", "date"),
        ("", "incidence,m,24-20,1", "younger first"),
        (",note", 'incidence,m,20,1,"open\nincidence,f,20,1,x', "quote"),
        (",time", "incidence,m,20,1,2005", "calendar year"),
        (",time", "incidence,m,20,1,-1", "0 to 1,000"),
        (",time", "incidence,m,20,1,1001", "0 to 1,000"),
        (",year", "incidence,m,20,1,10", "'time'"),
        (",activity", "incidence,m,20,1,0", "from 1"),
        (",unit", "incidence,m,20,1,per month", "unit of incidence"),
        (",unit", "prevalence,m,20,1%,proportion", "disagree"),
        (",lower,upper", "incidence,m,20,1,2,3", "outside its own interval"),
        (",lower,upper", "incidence,m,20,1,0,", "only lower"),
    ],
)
def test_refuses_a_row(read, columns, row, cause):
    with pytest.raises(InputError, match=f"^survey.csv, row 2: .*{cause}"):
        read(f"{HEAD}{columns}\n{row}\n")


@pytest.mark.parametrize(
    ("content", "cause"),
    [
        ("", "is empty"),
        (HEAD, "no usable rows"),
        ("measure,age,value\nincidence,20,1", "no column for sex"),
        (f"{HEAD},90% CI\n", "95%"),
        (f"{HEAD},Value\n", "one such column"),
        (bytes(range(256)), "not a text file"),
        (b"\xd0\xcf\x11\xe0", "old .xls"),
        (b"PK\x03\x04broken", "damaged"),
        (b"x" * 5_000_001, "5 MB"),
        (HEAD + "\nincidence,m,20,1" * 5001, "5,000 rows"),
        (f"{HEAD},time" + "".join(f"\nincidence,m,20,1,{t}" for t in range(201)), "200 distinct"),
    ],
    ids=lambda value: str(value[:20]),
)
def test_refuses_a_file(read, content, cause):
    with pytest.raises(InputError, match=f"^survey.csv.*{cause}"):
        read(content)


def test_refuses_what_is_no_table(tmp_path):
    with zipfile.ZipFile(tmp_path / "big.xlsx", "w", zipfile.ZIP_DEFLATED) as archive:
        archive.writestr("[Content_Types].xml", bytes(26_000_000))
    for name, cause in {"big.xlsx": "unpacks", "absent.csv": "no such file", "": "folder"}.items():
        with pytest.raises(InputError, match=cause):
            read_table(tmp_path / name)


@pytest.mark.parametrize(
    ("rest", "message", "rows"),
    [
        ("\nincidence,m,20,1\nincidence,f,20,NA", "row 3: skipped", 1),
        ("\nincidence,m,20,1\n#incidence,f,20,1", "row 3: skipped", 1),
        ("\nincidence,m,20,1\nTotal,,20,1", "row 3: skipped", 1),
        (",activty\nincidence,m,20,1,2", "Did you mean 'activity'", 1),
    ],
)
def test_warns(read, rest, message, rows):
    with pytest.warns(HpvjaxWarning, match=message):
        assert len(read(HEAD + rest)) == rows


def test_workbook_with_percentage_cells(tmp_path):
    rows = [line.split(",") for line in CLEAN.splitlines()]
    rows[2][3:6] = [0.134, 0.091, 0.188]
    assert as_csv(read_table(workbook(tmp_path / "a.xlsx", rows, ["D3", "E3", "F3"]))) == CLEAN


def test_workbook_with_a_date_for_an_age(tmp_path):
    rows = [[], HEAD.split(","), ["incidence", "m", datetime.date(2014, 10, 1), 1]]
    with pytest.raises(InputError, match=r"sheet 'Data', row 3: .*date"):
        read_table(workbook(tmp_path / "a.xlsx", rows))


def test_several_sources(read):
    table = read(CLEAN)
    assert as_csv(read_table([table[:1], table[1:]])) == CLEAN
    with pytest.raises(
        InputError, match="DataFrame 2, row 1: is a duplicate of DataFrame 1, row 2"
    ):
        read_table([table, table[1:]])


def test_writing_and_reading_keeps_every_bit(read):
    random = np.random.default_rng(0)
    values = random.normal(size=150) * 10.0 ** random.integers(-20, 20, 150)
    frame = pd.DataFrame({"value": values, "time": random.uniform(0, 1000, 150)}).assign(
        measure="incidence", sex="both", age="<20", simulated=True, activity=[1, None, 3] * 50
    )
    table = read_table(frame)
    assert list(table.value) == list(values)
    again = read(as_csv(table))
    pd.testing.assert_frame_equal(clean_table(again), clean_table(table), check_exact=True)
    assert clean_table(table).activity.dtype == "Int64"
    assert "activity" not in clean_table(table.iloc[[1]])


def test_does_not_import_jax():
    code = "import sys, hpvjax.tables; assert 'jax' not in sys.modules"
    subprocess.run([sys.executable, "-c", code], check=True)
