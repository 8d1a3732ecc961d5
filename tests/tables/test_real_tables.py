"""Tables in published layouts. Each is read rightly, or a message names the cause."""

import io
import itertools
import re
import tomllib
import warnings
import zipfile
from pathlib import Path

import numpy as np
import openpyxl
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import hpvjax
from hpvjax import HpvjaxWarning, InputError
from hpvjax.study.files.programme_files import load_programme
from hpvjax.tables import clean_table
from tests.support import read_table, run

CASES = Path(__file__).parent / "cases"


def outcome(source, reader=read_table):
    """The result, if there is one, and all that was said."""
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        try:
            result, refusal = reader(source), ""
        except InputError as error:
            result, refusal = None, str(error)
    return result, " ".join([*(str(warning.message) for warning in caught), refusal]).strip()


@pytest.fixture
def read(tmp_path):
    def read(text, **mapping):
        (tmp_path / "t.csv").write_text(text, "utf-8")
        return outcome({"file": tmp_path / "t.csv", **mapping})

    return read


def brief(table):
    dropped = clean_table(table).drop(columns=["measure", "unit"])
    return dropped.to_csv(index=False, header=False, float_format="%g", lineterminator=" ").strip()


@pytest.mark.parametrize("expected", sorted(CASES.glob("*.expected.*")), ids=lambda path: path.name)
def test_a_case(expected):
    name = expected.name.split(".")[0]
    (source,) = (path for path in CASES.glob(f"{name}.*") if path != expected)
    result, said = outcome(source, load_programme if source.suffix == ".toml" else read_table)
    if expected.suffix == ".csv":
        assert result is not None, said
        found = pd.read_csv(io.StringIO(clean_table(result).to_csv(index=False)))
        pd.testing.assert_frame_equal(
            found, pd.read_csv(expected), check_like=True, check_dtype=False
        )
    elif name == "toml-nbsp":
        assert result.vaccine.efficacy == 0.9
    else:
        wanted = expected.read_text("utf-8").split("must name:")[1].split("|")
        assert all(word.strip() in said for word in wanted) and "proportion" not in said, said


@pytest.mark.parametrize(
    ("text", "rows"),
    [
        (
            ",Men,,Women,\nAge,Seroprevalence (%),95% CI,Seroprevalence (%),95% "
            "CI\n20-24,4,2-6,16,12-20",
            "male,20-24,4,2,6 female,20-24,16,12,20",
        ),
        ("Age,Seroprevalence (%),\n,Males,Females\n20-24,4,16", "male,20-24,4 female,20-24,16"),
        (
            "Seroprevalence\nAge,Men,,Women,\n,n/N,%,n/N,%\n20-24,4/100,4,8/50,16",
            "male,20-24,4,100 female,20-24,16,50",
        ),
        (
            "Seroprevalence (%)\nAge,Male,95% CI,Female,95% CI,Total,95% "
            "CI\n20-24,4,2-6,16,12-20,10,8-12",
            "male,20-24,4,2,6 female,20-24,16,12,20",
        ),
        ("sex,age,incidence,[95% Conf.,Interval]\nF,20-24,6,5,7", "female,20-24,6,5,7"),
        ("sex,age,incidence,95% Confidence Limits,\nF,20-24,6,5,7", "female,20-24,6,5,7"),
        *(
            (f"sex,age,incidence,{ends}\nF,20-24,6,5,7", "female,20-24,6,5,7")
            for ends in (
                "2.5 %,97.5 %",
                "X2.5..,X97.5..",
                "lower.CL,upper.CL",
                "asymp.LCL,asymp.UCL",
                "LowerCL,UpperCL",
                "min95,max95",
                "ci_l,ci_u",
                "L95,U95",
                "lb,ub",
                "Lower 95% CL for Mean,Upper 95% CL for Mean",
                "incidence_lo,incidence_hi",
            )
        ),
        ("sex,age,period,incidence\nF,20-24,2001–02,6", "female,20-24,2001-2002,6"),
        ("sex,age,incidence\nF,20-24ᵃ,6·2 b", "female,20-24,6.2"),
        (
            "measure,sex,age,cases,person-years\nincidence,F,20-24,75,12500",
            "female,20-24,6,75,12500",
        ),
        ("sex,age,N,seropositive\nF,20-24,240,36", "female,20-24,15,240"),
        ("sex,age,seroprevalence\nF,20-24,36/240 (15.0)", "female,20-24,15,240"),
        ("sex,age from,age to,incidence per 10⁵\nF,50,,52", "female,50+,0.52"),
        (
            "age,seroprevalence (%)\nWomen,18\n20-29,16\n30-39,20\nMen,5\n20-29,4\n30-39,6",
            "female,20-29,16 female,30-39,20 male,20-29,4 male,30-39,6",
        ),
        (
            "sex,age,value\nIncidence per 100000,,\nF,20-24,52\nSeroprevalence,,\nF,20-24,16",
            "female,20-24,0.52 female,20-24,16",
        ),
        ("Incidence in women, per 1000 women per year\nage,rate\n20-24,6", "female,20-24,6"),
        (
            "sex,age,incidence\nF,20-24,6\n" + ",," * 10 + "\n" * 1 + (",," * 10 + "\n") * 300_000,
            "female,20-24,6",
        ),
    ],
    ids=lambda text: text[:50],
)
def test_a_layout(read, text, rows):
    table, said = read(text)
    assert table is not None and brief(table) == rows, said


@pytest.mark.parametrize(
    ("text", "is_read", "named"),
    [
        ("sex,age,incidence (recurrent)\nF,20-24,6", True, "recurrent"),
        ("sex,age,incidence,scale\nF,20-24,6,log", True, "scale"),
        ("sex,age,incidence\nHIV positive,,\nF,20-24,6", True, "HIV positive"),
        ("sex,age,incidence,region\nF,20-24,6,North\nF,25-29,5,South", False, 'region = "North"'),
        ("sex,age,incidence,cases,py\nF,20-24,6,30,10000", False, "disagrees"),
        ("sex,age,incidence\nF,20,6\nF,25,5\nF,30,4", False, "such as 20-24"),
        ("sex,age,incidence\nF,20-24,6\nM,20-24,4\nBoth,20-24,5", True, "total"),
        ("sex,age,incidence,region\nF,20-24,6,North\nF,20-24,5,South", False, "--where"),
        (
            "sex,age,incidence\nHPV 6,,\nF,20-24,6\nHPV 16,,\nF,25-29,5",
            False,
            'subheading = "HPV 6"',
        ),
        ("Rates per 1000 person-months\nsex,age,incidence\nF,20-24,6", False, "person-months"),
        ("Monthly rates\nsex,age,incidence\nF,20-24,6", False, "Monthly"),
        ("Incidence (%)\nsex,age,value\nF,20-24,6", False, "unit"),
        ("sex,age,incidence (thousands)\nF,20-24,6", False, "thousands"),
        ("sex,age,incidence,note\nF,20-24,6,given per 100000 women", False, "100000"),
        ("sex,age,incidence,min90,max90\nF,20-24,6,5,7", False, "95%"),
        ("sex,age,incidence (IQR)\nF,20-24,6 (5-7)", False, "95%"),
        ("sex,age,incidence\nF,20-24,6 (5-7)\nIn brackets: 80% credible intervals", False, "80%"),
        ("sex,age,seropositive,tested\nF,20-24,300,240", False, "no more than"),
        ("id,age,sex,result\n1,23,F,pos\n2,31,M,neg", False, "each person"),
        ("age,male incidence,female incidence,lower,upper\n20-24,4,6,3,5", False, "whose"),
    ],
    ids=lambda text: str(text)[:50],
)
def test_nothing_is_dropped_in_silence(read, text, is_read, named):
    table, said = read(text)
    assert (table is not None) == is_read and named in said, said


EXPORT = """location,who,band,val,lo,hi
Kenya,Female,20 to 24,520,400,640
Kenya,Male,20 to 24,410,300,500
Peru,Female,20 to 24,100,50,200
"""


def test_an_export_is_described_in_the_study_or_on_the_command_line(tmp_path, read):
    (tmp_path / "export.csv").write_text(EXPORT)
    (tmp_path / "s.toml").write_text(
        'base = "hpv6"\ndata = [{ file = "export.csv", columns = { sex = "who", age = "Band" }, '
        'where = { location = "kenya" }, set = { measure = "incidence", unit = "per 100000" } }]'
    )
    table = hpvjax.load_study(tmp_path / "s.toml").data
    assert brief(table) == "female,20-24,5.2,4,6.4 male,20-24,4.1,3,5"
    options = "--column sex=who --column age=band --where location=Kenya --set measure=incidence"
    done = run("data", tmp_path / "export.csv", *options.split(), "--set", "unit=per 100000")
    assert (done.stdout, done.stderr) == (
        clean_table(table).to_csv(index=False, lineterminator="\n"),
        "",
    )

    guess = tomllib.loads(re.search("In a study: (.*)", read(EXPORT)[1])[1])["data"][0]
    assert guess["columns"] == {"sex": "who", "age": "band"}
    del guess["file"]
    assert "Did you mean 'Kenya'" in read(EXPORT, **guess, where={"location": "Kenia"})[1]
    assert "no heading 'sexe'" in read(EXPORT, columns={"sex": "sexe"})[1]
    assert "no column of ours" in read(EXPORT, set={"colour": "red"})[1]


def test_workbooks(tmp_path):
    book, path = openpyxl.Workbook(), tmp_path / "a.xlsx"
    sheet = book.create_sheet("Rates")
    for row in (
        ["sex", "age", "seroprevalence (%)", "lower", "upper"],
        ["F", "20-24", 0.8],
        ["M", "20-24", 3],
    ):
        sheet.append(row)
        book.active.append(row)
    sheet["C2"].number_format, sheet.row_dimensions[3].hidden = "0.0_%", True
    book.save(path)
    assert "'Sheet', 'Rates' each hold a table" in outcome(path)[1]
    assert "has hidden rows (3)" in outcome({"file": path, "sheet": "rates"})[1]
    table, _ = outcome({"file": path, "sheet": "rates", "where": {"sex": ["F", "M"]}})
    assert table["value"].tolist() == [0.8, 3]
    assert "Did you mean 'Rates'" in outcome({"file": path, "sheet": "Rate"})[1]

    padding = "".join(
        f'<row r="{n}">' + f'<c r="A{n}" s="1"/>' * 5 + "</row>" for n in range(4, 300_004)
    )
    with (
        zipfile.ZipFile(path) as plain,
        zipfile.ZipFile(tmp_path / "b.xlsx", "w", zipfile.ZIP_DEFLATED, compresslevel=1) as padded,
    ):
        for name in plain.namelist():
            padded.writestr(
                name, plain.read(name).replace(b"</sheetData>", f"{padding}</sheetData>".encode())
            )
    assert len(outcome({"file": tmp_path / "b.xlsx", "sheet": "Sheet"})[0]) == 2

    sheet.row_dimensions[3].hidden = False
    sheet["D2"], sheet["E2"] = "=C2-0.1", "=C2+0.1"
    book.save(path)
    assert "row 2: 'lower' holds a formula without" in outcome({"file": path, "sheet": "Rates"})[1]


@pytest.mark.parametrize("folder", ["/xl/worksheets/", "worksheets/", "../xl/worksheets/"])
def test_hidden_rows_and_formulas_are_those_of_the_sheet_that_is_read(tmp_path, folder):
    book = openpyxl.Workbook()
    book.active.title = "Formulas"
    book.create_chartsheet("Chart").add_chart(openpyxl.chart.BarChart())
    book.create_sheet("Men & women")
    for sheet in book.worksheets:
        for row in (["sex", "age", "incidence"], ["F", "20-24", 6], ["M", "20-24", 4]):
            sheet.append(row)
    book["Formulas"]["C2"] = "=2*3"
    book["Men & women"].row_dimensions[3].hidden = True
    saved = io.BytesIO()
    book.save(saved)

    # Swap the sheets' files, so that only the workbook's relationships tell which is which.
    def swap(name):
        return re.sub(r"(?<=worksheets/sheet)[12]", lambda n: str(3 - int(n[0])), name)

    path = tmp_path / "a.xlsx"
    with zipfile.ZipFile(saved) as original, zipfile.ZipFile(path, "w") as swapped:
        for name in original.namelist():
            content = original.read(name)
            if name == "xl/_rels/workbook.xml.rels":
                assert content.count(b"/xl/worksheets/") == 2
                content = swap(content.decode()).replace("/xl/worksheets/", folder)
            swapped.writestr(swap(name), content)

    assert "has hidden rows (3)" in outcome({"file": path, "sheet": "Men & women"})[1]
    table, said = outcome({"file": path, "sheet": "Formulas"})
    assert table is None
    assert "row 2: 'incidence' holds a formula without" in said


def test_study_files_as_people_type_them(tmp_path, monkeypatch):
    for variable in ("HOME", "USERPROFILE"):
        monkeypatch.setenv(variable, str(tmp_path))
    (tmp_path / "tables").mkdir()
    for name, sex in (("new", "F"), ("Users", "M")):
        (tmp_path / "tables" / f"{name}.csv").write_text(
            f"sex,age,incidence,lower,upper\n{sex},20-24,6,5,7"
        )
    (tmp_path / "s.toml").write_text(
        'Base\u00a0= "HPV6"\nLikelihood = "Intervals"\ndata = ["tables\\new.csv", '
        '"~\\tables\\Users.csv"]\n'
        '[Model]\nage_mixing = "GAPS"\n[parameters]\nTRm = { Prior = "Beta(2, 2)", By = '
        '"Activity" }',
        "utf-8",
    )
    study = hpvjax.load_study(tmp_path / "s.toml")
    assert (len(study.data), study.likelihood, study.structure.age_mixing) == (
        2,
        "intervals",
        "gaps",
    )
    assert "TRm[4]" in study.labels
    entry = {"Sex": "Female", "Coverage": 0.5}
    assert not load_programme({"protection": "All or nothing", "ENTRY": [entry]}).vaccine.is_leaky
    with pytest.raises(InputError, match="coverage: found True"):
        load_programme({"entry": [entry | {"Coverage": True}]})


def test_a_stored_table_keeps_every_row(tmp_path):
    rows = "sex,age,incidence,cases,py\nF,15-34,6,1,1e4\nF,35-59,2,2,1e3\nF,all,4,8,2e3"
    for name, text in {
        "data.csv": rows,
        "study.toml": 'base = "hpv6"\ndata = "data.csv"',
        "run.json": '{"command": "calibrate", "format_version": 4}',
    }.items():
        (tmp_path / name).write_text(text)
    with pytest.warns(HpvjaxWarning, match="was fitted to a row .* reach beyond"):
        assert len(hpvjax.load_study(tmp_path).data) == 3


def test_names_in_other_scripts_raise_no_raw_warnings(tmp_path):
    measures = {"疣": {"rate": "I -> G", "label": "Бородавки 尖锐湿疣"}}
    data = pd.DataFrame({"measure": ["疣"], "sex": "f", "age": "15-59", "value": 1})
    simulation = hpvjax.simulate(hpvjax.load_study("hpv6", measures=measures, data=data))
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        hpvjax.write_report(simulation, tmp_path)
        hpvjax.plot(simulation).savefig(tmp_path / "a.png")
    assert {warning.category for warning in caught} <= {HpvjaxWarning}


@st.composite
def written_tables(draw):
    """Rates per 1000 for two sexes and two ages, and the same as someone might write them."""

    def choose(*options):
        return draw(st.sampled_from(options))

    values = (
        np.array(draw(st.lists(st.integers(11, 89), min_size=4, max_size=4))).reshape(2, 2) / 10
    )
    unit, factor = choose(
        ("per 1000", 1),
        ("per 100,000", 100),
        ("/100 000", 100),
        ("per 100 person-years", 0.1),
        ("x10^-5", 100),
        ("per 10^4 PY", 10),
        ("per million", 1000),
        ("per 500 couples", 0.5),
        ("in hundreds", 0.01),
        ("per 1000 person-months", 1 / 12),
    )
    unit_at, sex_as = (
        choose("heading", "title", "note", "row", "column", "remark"),
        choose("column", "wide", "subheading"),
    )
    delimiter, point = choose((",", "."), (",", "·"), (";", ","), ("\t", "."), ("\t", ","))
    sexes, mark = (
        choose(("M", "F"), ("Men", "Women"), ("males", "FEMALES")),
        choose("", "*", "†", "ᵃ"),
    )
    ends = choose(("lower", "upper"), ("conf.low", "conf.high"), ("LCL", "UCL"), ("95% CI",), ())
    form = choose("{}-{}", "{}–{} years", "{} to {}", None)
    if sex_as == "subheading" and sexes[0] == "M":
        sexes = ("Male", "Female")

    def estimate(value):
        x, low, high = (
            f"{y * factor:.4f}".replace(".", point) for y in (value, value - 1, value + 1)
        )
        return [
            [f"{x} ({low}–{high}){mark}"],
            [x + mark, f"{low} to {high}"],
            [x + mark, low, high],
        ][len(ends)]

    name = choose("Incidence", "warts incidence", "INCIDENCE_RATE") + f" ({unit})" * (
        unit_at == "heading"
    )
    groups = [f"{sex} " for sex in sexes] if sex_as == "wide" else [""]
    before = [
        *["Sex"] * (sex_as == "column"),
        *([choose("Age", "Age group (years)")] if form else ["age_min", "age_max"]),
    ]
    last = {"column": ["Unit of measure"], "remark": ["Comment"]}.get(unit_at, [])
    lines = [[f"Table 2. Warts, {unit}"]] if unit_at == "title" else []
    lines.append([*before, *(group + x for group in groups for x in (name, *ends)), *last])
    if unit_at == "row":
        lines.append([*[""] * len(before), *(x for _ in groups for x in (unit, *[""] * len(ends)))])
    for block in [(0, 1)] if sex_as == "wide" else [(0,), (1,)]:
        lines += [[sexes[block[0]]]] * (sex_as == "subheading")
        for age, band in enumerate([(20, 24), (25, 29)]):
            cells = [sexes[block[0]]] * (sex_as == "column") + (
                [form.format(*band)] if form else list(band)
            )
            lines.append(
                [
                    *cells,
                    *(x for sex in block for x in estimate(values[sex, age])),
                    *[unit] * len(last),
                ]
            )
    lines += [[f"Rates are {unit}."]] * (unit_at == "note")
    return (
        values,
        pd.DataFrame(list(zip(*itertools.zip_longest(*lines), strict=True)), dtype=object).to_csv(
            sep=delimiter, index=False, header=False
        ),
        unit,
    )


@settings(max_examples=300)
@given(written=written_tables())
def test_a_table_gives_the_same_rows_or_a_refusal(tmp_path_factory, written):
    values, text, unit = written
    path = tmp_path_factory.getbasetemp() / "random.csv"
    path.write_text(text, "utf-8")
    table, said = outcome(path)
    if table is None:
        assert any(x in unit for x in ("couples", "hundreds", "months")) or "Comment" in text, said
        return
    table = table.sort_values(["sex", "age"], ascending=[False, True])
    assert table["age"].tolist() == ["20-24", "25-29"] * 2
    np.testing.assert_allclose(
        table[["lower", "value", "upper"]], values.reshape(4, 1) + np.array([-1, 0, 1])
    )
