"""The docs' examples and the notebooks, run as they stand but at a reduced size."""

import doctest
import os
import re
import shlex
import subprocess
import sys
import tomllib
from pathlib import Path

import nbformat
import pytest
from nbclient import NotebookClient

import hpvjax
from hpvjax.study.files.programme_files import load_programme
from tests.support import run

ROOT = Path(__file__).parents[2]
PAGES = [ROOT / "README.md", *sorted(ROOT.glob("docs/*.md"))]
# The last of a repeated option wins. Forecasts keep the default horizon, and 16 draws or more, so
# that they all share one compiled program.
SMALL_OPTIONS = {
    "calibrate": "--iterations=200",
    "vaccinate": "--draws=16",
    "sensitivity": "--draws=60",
    "recover": "--datasets=2 --iterations=20",
    "samplers": "--budget=4000",
}
SMALL_NOTEBOOK = "DRAWS, DATASETS, BUDGET, ITERATIONS = 16, 3, 4000, 200"
# These compile for minutes, and other tests make the same calls.
LONG_NOTEBOOKS = ("your-country", "your-history", "comparing-samplers", "country-to-decision")
NOTEBOOKS = [
    pytest.param(path, marks=[pytest.mark.release] if path.stem in LONG_NOTEBOOKS else [])
    for path in sorted(ROOT.glob("notebooks/*.ipynb"))
]


def blocks(page, language):
    return re.findall(rf"^```{language}\n(.*?)^```", page.read_text("utf-8"), re.M | re.S)


def pages_with(language):
    pages = [page for page in PAGES if blocks(page, language)]
    return pytest.mark.parametrize("page", pages, ids=[page.name for page in pages])


@pages_with("toml")
def test_files_load(page, tmp_path):
    hpvjax.load_study("hpv6").data[["measure", "sex", "age", "value", "lower", "upper"]].to_csv(
        tmp_path / "survey.csv", index=False
    )
    for text in blocks(page, "toml"):
        (path := tmp_path / "example.toml").write_text(text, "utf-8")
        is_programme = {"efficacy", "change"} & tomllib.loads(text).keys()
        load = load_programme if is_programme else hpvjax.load_study
        assert load(path).name == tomllib.loads(text)["name"]


@pytest.mark.parametrize("with_hiv", [False, True])
def test_the_readmes_commands_for_a_country_are_those_that_init_advises(with_hiv, tmp_path):
    readme = ROOT / "README.md"
    lines = blocks(readme, "text")[0].splitlines()
    init, calibrate, vaccinate = (shlex.split(line, comments=True) for line in lines)
    hiv = re.search("`(--hiv \\S+)`", readme.read_text("utf-8"))[1].split() if with_hiv else []
    done = run(*init[1:], *hiv, cwd=tmp_path)
    assert done.returncode == 0, done.stderr
    advice = done.stdout.replace(os.sep, "/")
    assert " ".join(calibrate) in advice and set(vaccinate) <= set(advice.split())


@pytest.mark.end_to_end
@pytest.mark.filterwarnings("ignore::hpvjax.HpvjaxWarning")
@pytest.mark.release
def test_the_docstrings_examples_run(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    runner = doctest.DocTestRunner()
    for name in filter(str.islower, hpvjax.__all__):
        text = getattr(hpvjax, name).__doc__
        runner.run(doctest.DocTestParser().get_doctest(text, {"hpvjax": hpvjax}, name, None, 0))
    assert runner.tries > 30 and not runner.failures


@pytest.mark.end_to_end
@pages_with("sh")
def test_commands_run(page, tmp_path):
    for line in re.findall(r"^hpvjax (.*)", "".join(blocks(page, "sh")), re.M):
        words = shlex.split(line, comments=True)
        done = run(*words, *SMALL_OPTIONS.get(words[0], "").split(), cwd=tmp_path)
        assert done.returncode in (0, 3), (line, done.stderr)


@pytest.mark.end_to_end
@pages_with("python")
def test_python_runs(page, tmp_path):
    script = "\n".join(blocks(page, "python"))
    done = subprocess.run(
        [sys.executable, "-c", script], cwd=tmp_path, capture_output=True, text=True
    )
    assert done.returncode == 0, done.stderr


@pytest.mark.end_to_end
@pytest.mark.parametrize("path", NOTEBOOKS, ids=lambda path: path.stem)
def test_notebooks_run_and_draw(path, tmp_path, monkeypatch):
    def figures(notebook):
        return sum(
            "image/png" in out.get("data", {})
            for cell in notebook.cells
            for out in cell.get("outputs", [])
        )

    monkeypatch.setenv("PATH", str(Path(sys.executable).parent), prepend=os.pathsep)
    notebook = nbformat.read(path, as_version=4)
    stored = figures(notebook)
    (sizes,) = (cell for cell in notebook.cells if "parameters" in cell.metadata.get("tags", []))
    sizes.source += f"\n{SMALL_NOTEBOOK}"
    NotebookClient(notebook, timeout=900, resources={"metadata": {"path": tmp_path}}).execute()
    assert figures(notebook) == stored > 0
