"""What a table's text says of its numbers is used or refused, and no advice is a guess."""

import re
import tomllib
from dataclasses import replace

import pytest

from hpvjax.model.structure import WHO_STANDARD
from hpvjax.study.files.declarations import built_in
from tests.support import read_table
from tests.tables.test_real_tables import brief, outcome

MEASURES = [
    replace(measure, standard=WHO_STANDARD) if measure.is_rate else measure
    for measure in built_in()[1]
]


@pytest.fixture
def read(tmp_path):
    def read(text, **mapping):
        (tmp_path / "t.csv").write_text(text, "utf-8")
        source = mapping | {"file": tmp_path / "t.csv"}
        return outcome(source, lambda source: read_table(source, MEASURES))

    return read


def advice(said):
    return tomllib.loads(re.search("In a study: (.*?}])", said)[1])["data"][0]


@pytest.mark.parametrize(
    ("heading", "age"),
    [
        ("Age-standardised rate per 1000", "standardised"),
        ("AgeAdjustedRate", "standardised"),
        ("age_std_rate", "standardised"),
        ("Standardized warts rate", "standardised"),
        ("ASIR", "standardised"),
        ("ASR (World)", "segi-standardised"),
        ("asr_w", "segi-standardised"),
        ("ASR (Segi)", "segi-standardised"),
        ("ASR (WHO world standard)", "who-standardised"),
        ("WHO-standardised rate", "who-standardised"),
        ("Crude rate", "all"),
        ("Non-standardised rate", "all"),
    ],
)
@pytest.mark.parametrize("is_mapped", [False, True])
def test_a_heading_says_that_rates_are_standardised(read, heading, age, is_mapped):
    columns = {"value": heading} if is_mapped else {}
    table, said = read(f"measure,sex,age,{heading}\nincidence,F,all,7", columns=columns)
    if age == "standardised":  # by which standard, the heading does not say
        assert table is None and "names no standard" in said
        age = "segi-standardised"
        text = f"measure,sex,age,{heading}\nincidence,F,all,7"
        table, said = read(text, **advice(said.replace("AGE", age)))
    assert brief(table) == f"female,{age},7"


@pytest.mark.parametrize(
    ("text", "rows"),
    [
        ("Incidence ASR (W) in women\nyear,rate\n2010,7", "female,segi-standardised,2010,7"),
        ("sex,incidence ASR\nF,7\nNote: Segi standard population", "female,segi-standardised,7"),
        ("sex,age,incidence\nF,0-85+,7\n* age-adjusted (WHO)", "female,who-standardised,7"),
        (
            "sex,age,incidence,kind\nF,all,7,ASR (W)\nM,all,8,crude",
            "female,segi-standardised,7 male,all,8",
        ),
        (
            "sex,age,incidence\nASR (W),,\nF,all,7\nCrude incidence,,\nM,all,8",
            "female,segi-standardised,7 male,all,8",
        ),
        (
            "sex,age,incidence\nF,<40,9\nF,40+,3\nF,All ages,6\nF,ASR (Segi),7",
            "female,<40,9 female,40+,3",
        ),
        ("sex,age,incidence,cases,py\nF,WHO standardised,7,90,1e4", "female,who-standardised,7"),
        ("sex,age,incidence\nF,all,7\nBy a standardised questionnaire", "female,all,7"),
        ("sex,age,seroprevalence\nF,Y_LT25,9\nF,Y25T29,8", "female,<25,9 female,25-29,8"),
        ("sex,age,seroprevalence\nF,Y_LE24,9\nF,Y_GT59,8", "female,<25,9 female,60+,8"),
        ("sex\tage\tN\tSeropositive, % (n)\nF\t20-24\t250\t16.0 (40)", "female,20-24,16,250"),
        ("sex\tage\tN\tSeropositive, No. (%)\nF\t20-24\t250\t40", "female,20-24,16,250"),
        ("sex,age,tested,seroprevalence\nF,20-24,250,40 (16%)", "female,20-24,16,250"),
        ("sex\tage\tprevalence\nF\t20-24\t12, 95% CI 9-15", "female,20-24,12,9,15"),
        ("sex,age,prevalence\nF,20-24,96 (CI 95 to 98)", "female,20-24,96,95,98"),
        ("sex,age,prevalence,interval\nF,20-24,12,from 9 to 15", "female,20-24,12,9,15"),
        ("Per 100000\nsex,age,incidence\nF,20-24,12 (95% CI 9-15)", "female,20-24,0.12,0.09,0.15"),
        ("sex,age,incidence,Rate per\nF,20-24,3,100 women-years", "female,20-24,30"),
        ("sex,age,year,incidence\nF,15-19,2010,\nF,20-24,2010,6", "female,20-24,2010,6"),
    ],
    ids=lambda text: text[:50],
)
def test_what_is_read(read, text, rows):
    table, said = read(text)
    assert table is not None and brief(table) == rows, said


@pytest.mark.parametrize(
    ("text", "named"),
    [
        ("sex,age,incidence ASR (Europe)\nF,all,7", "other than the WHO's"),
        ("Age-adjusted to the 2000 US population\nsex,age,incidence\nF,all,7", "other than"),
        ("sex,age,incidence ASR\nF,15-44,7", "its ages are 15-44"),
        ("sex,age,prevalence\nF,standardised,7", "has no standard population"),
        ("sex,age,crude incidence\nF,who-standardised,7", "not standardised"),
        ("measure,sex,age,cases,py\nincidence,F,standardised,7,1000", "counts give a crude"),
        ("sex,age,incidence,ASR\nF,all,9,7", "value=HEADING"),
        ("sex,age,prevalence\nF,20-24,12 (90% CI 9-15)", "90%"),
        ("sex,age,incidence,multiplier\nF,20-24,34,100000", "unit=UNIT"),
        ("sex,age,incidence (thousands)\nF,20-24,6", "unit=UNIT"),
        ("Monthly rates per 100\nsex,age,incidence\nF,20-24,6", "unit=UNIT"),
        ("sex,age,incidence,note\nF,20-24,6,given per 100 women-years", "unit=per 100 women-years"),
        ("sex,age,warts_inc_rate\nF,20-24,6", "value=warts_inc_rate --set measure=MEASURE"),
        ("measure,sex,age,population\nincidence,F,20-24,6", "value=HEADING"),
        ("race,visits,incidence\nAll,12,6\nAll,30,4", "--set sex=SEX --set age=AGE"),
        ("who,band,x\nF,15-19,\nF,20-24,6", "found 'who', 'band', 'x'"),
        ("place,sex,age,incidence\n" + "Aland,F,20-24,6\n" * 6000, "--where HEADING=VALUE"),
    ],
    ids=lambda text: text[:50],
)
def test_what_is_refused(read, text, named):
    table, said = read(text)
    assert table is None and named in said, said


@pytest.mark.parametrize(
    "text",
    [
        "sex,age,rate\nF,20-24,6",
        "age,incidence\n20-24,6",
        "sex,incidence\nF,6",
        "sex,age,incidence (thousands)\nF,20-24,6",
        "measure,sex,age,x\nincidence,F,20-24,6",
        "sex,age,incidence\nF,20,6\nF,25,5",
        "sex,incidence ASR\nF,6",
    ],
)
def test_a_placeholder_cannot_be_pasted_as_it_is(read, text):
    table, said = read(text, **advice(read(text)[1]))
    assert table is None and re.search("'(MEASURE|SEX|AGE|UNIT|HEADING|ENDS)'", said), said


def test_a_unit_that_is_set_against_the_file_is_refused(read):
    text = "Per 100 women-years\nsex,age,incidence\nF,20-24,17"
    assert "but the file says 'per 100 women-years'" in read(text, set={"unit": "per 100000"})[1]
    assert "but the file" not in read(text, set={"unit": "per 100"})[1]


def test_ages_that_start_bands(read):
    text = "sex,age,prevalence\nF,15,16\nF,24,12\nF,34,NA\nF,44,10\nM,18,3\nM,30,2"
    mapping = advice(read(text)[1].replace("ENDS", "next"))
    assert list(read(text, **mapping)[0]["age"]) == ["15-23", "24-33", "44+", "18-29", "30+"]
    assert list(read(text, set={"age_max": "next or 59"})[0]["age"])[2::2] == ["44-59", "30-59"]
    table, said = read(text, set={"age_max": "same"})
    assert list(table["age"]) == ["15", "24", "44", "18", "30"] and "starts" not in said
    assert read("sex,age,prevalence\nF,15,16\nF,16,12\nF,17,11")[1] == ""
