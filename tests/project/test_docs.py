import inspect
import re
from pathlib import Path

import pytest

import hpvjax
from hpvjax.study import settings
from hpvjax.study.files import (
    declarations,
    economics_files,
    learning_files,
    programme_files,
    schema,
    screening_files,
    type_groups,
)
from hpvjax.tables import mappings

ROOT = Path(__file__).parents[2]


def test_every_public_name_is_in_the_reference():
    page = (ROOT / "docs" / "api.md").read_text("utf-8")
    assert set(re.findall(r":: hpvjax\.(\w+)", page)) == set(hpvjax.__all__)


@pytest.mark.parametrize("name", [name for name in hpvjax.__all__ if name.islower()])
def test_a_public_function_documents_all_that_it_takes_gives_and_raises(name):
    function = getattr(hpvjax, name)
    text, signature = inspect.getdoc(function), inspect.signature(function)
    sections = dict(re.findall(r"^(\w+):\n((?:    .*\n?)+)", text, re.M))
    assert re.findall(r"^    (\w+):", sections.get("Args", ""), re.M) == list(signature.parameters)
    assert ("Returns" in sections) == (signature.return_annotation is not None)
    assert "Raises" in sections or name in ("use_all_cores", "adaptive_metropolis")
    assert f"hpvjax.{name}(" in sections["Examples"]


def test_every_key_is_in_the_reference_table():
    def keys(section, **inner):
        for name in (field.alias or name for name, field in section.model_fields.items()):
            if name not in inner or name == "data":
                yield name
            if name in inner:
                prefix = (
                    f"{name}.NAME"
                    if name in ("measures", "outcomes", "tests", "pathways")
                    else name
                )
                yield from (f"{prefix}.{key}" for key in keys(inner[name]))

    study = keys(
        schema.StudyFile,
        data=mappings.TableMapping,
        model=schema.ModelSection,
        history=declarations.HistorySection,
        measures=declarations._MeasureSection,
        stratum=schema.StratumSection,
        learn=learning_files._LearnSection,
        tests=screening_files._Test,
        pathways=screening_files._Pathway,
    )
    forms = ["parameters.NAME", *(f"parameters.NAME.{key}" for key in settings.KEYS)]
    tables = {
        x: getattr(programme_files, f"{x.title()}Table")
        for x in ("entry", "round", "campaign", "screen", "change", "cost")
    }
    forms += [f"types.NAME.{key}" for key in (*type_groups.KEYS, "PARAMETER")]
    expected = {("Study", key) for key in (*study, *forms) if key not in ("parameters", "types")}
    expected |= {("Programme", key) for key in keys(programme_files.ProgrammeFile, **tables)}
    economics = keys(economics_files._EconomicsFile, outcomes=economics_files._OutcomeSection)
    expected |= {("Economics", key) for key in economics}
    # The page says once that each kind of table may give its own vaccine.
    own = programme_files.VaccineKeys.model_fields
    expected -= {("Programme", f"{table}.{key}") for table in tables for key in own}
    page = (ROOT / "docs" / "keys.md").read_text("utf-8")
    assert set(re.findall(r"^\| (\w+) \| `([\w.]+)`", page, re.M)) == expected


def test_links_between_pages_lead_somewhere():
    for page in (*ROOT.glob("*.md"), *ROOT.glob("docs/*.md")):
        for file, anchor in re.findall(r"\]\(([\w./-]*)#?([\w-]*)\)", page.read_text("utf-8")):
            target = page.parent / file if file else page
            assert target.exists(), (page, file)
            if anchor:
                headings = re.findall(r"^#+ (.*)", target.read_text("utf-8").lower(), re.M)
                assert anchor in [re.sub(r"[^\w -]", "", h).replace(" ", "-") for h in headings], (
                    page,
                    anchor,
                )
