"""Only what a run wrote is replaced, and its results stay whole until the new ones are."""

import json
import os
import shutil
import warnings
from dataclasses import replace
from pathlib import Path

import pytest

import hpvjax
from hpvjax import InputError
from hpvjax.errors import warn
from hpvjax.report.page import Page
from hpvjax.storage.folders import UNFINISHED, make_whole, open_folder
from hpvjax.storage.records import own_files
from hpvjax.storage.stale import identity_of_fit
from hpvjax.storage.starting import write_template

FORMAT_1 = Path(__file__).parents[1] / "runs_of_past_releases" / "format-1"


def write(path, files, command="vaccinate", record=None, **options):
    with open_folder(path, command, (), **options) as folder:
        folder.add(files, record or {})


def visible(folder):
    files = (x for x in folder.rglob("*") if x.is_file())
    names = (x.relative_to(folder).as_posix() for x in files)
    return {x: (folder / x).read_bytes() for x in names if "/." not in f"/{x}"}


@pytest.mark.parametrize("name", ["economics.csv", "figures/forecast.png", "run.json"])
@pytest.mark.parametrize("has_results", [False, True])
def test_a_users_file_is_never_replaced(tmp_path, name, has_results):
    if has_results:
        write(tmp_path, {"forecast.csv": "old"})
    (tmp_path / name).parent.mkdir(exist_ok=True)
    (tmp_path / name).write_text("mine")
    before = visible(tmp_path)
    new = dict.fromkeys(["forecast.csv", "economics.csv", "figures/forecast.png"], "new")
    with pytest.raises(InputError, match="not a file that hpvjax wrote"):
        write(tmp_path, new, overwrite=True)
    assert visible(tmp_path) == before


def test_overwriting_removes_what_the_last_run_wrote_and_nothing_else(tmp_path):
    write(tmp_path, {"a.csv": "old", "figures/a.png": "old", "programme.toml": "old"})
    for name in ("figures/mine.png", "programme.toml"):
        (tmp_path / name).write_text("mine")
    write(tmp_path, {"b.csv": "new"}, overwrite=True)
    assert set(visible(tmp_path)) == {"b.csv", "figures/mine.png", "programme.toml", "run.json"}


@pytest.mark.parametrize("files", [{"programme.toml": "new"}, {"priorities.csv": "new"}])
def test_a_commands_input_is_kept_though_an_earlier_run_wrote_it(tmp_path, files):
    write(tmp_path, {"programme.toml": "old"})
    with pytest.raises(InputError, match="an input of this command"):
        write(tmp_path, files, overwrite=True, inputs=[None, tmp_path / "programme.toml"])
    assert (tmp_path / "programme.toml").read_text() == "old"


def test_an_old_record_owns_no_file_that_its_run_did_not_write(tmp_path):
    (tmp_path / "run.json").write_text('{"seed": 0, "command": "optimise"}')
    (tmp_path / "report.html").write_text('<figure id="ages"><footer>Made by hpvjax')
    (tmp_path / "figures").mkdir()
    for name in ("priorities.csv", "programme.toml", "figures/ages.png", "figures/mine.png"):
        (tmp_path / name).write_text("x")
    wanted = {"run.json", "report.html", "priorities.csv", "figures/ages.png"}
    assert set(own_files(tmp_path)) == wanted
    (tmp_path / "rules.csv").write_text("x")
    assert set(own_files(tmp_path)) == wanted | {"rules.csv", "programme.toml"}


def test_a_record_cannot_have_a_file_outside_its_folder_removed(tmp_path):
    (tmp_path / "precious").write_text("mine")
    write(tmp_path / "run", {"a.csv": "old"})
    record = {"format_version": 4, "command": "vaccinate", "files": {"../precious": ""}}
    (tmp_path / "run" / "run.json").write_text(json.dumps(record))
    with pytest.raises(InputError, match="outside"):
        write(tmp_path / "run", {"b.csv": "new"}, overwrite=True)
    assert (tmp_path / "precious").exists()


def test_an_interrupted_overwrite_keeps_the_old_run_and_can_be_resumed(tmp_path):
    def inner(folder, text):
        with open_folder(folder.inner("fit"), "calibrate", (), resume=True) as fit:
            fit.add({f"{text}.csv": text}, {})

    with open_folder(tmp_path, "hindcast", ()) as folder:
        folder.begin({})
        inner(folder, "old")
        folder.add({"hindcast.csv": "old"}, {})
    (tmp_path / "fit" / "notes.txt").write_text("mine")
    before = visible(tmp_path)

    with (
        pytest.raises(KeyboardInterrupt),
        open_folder(tmp_path, "hindcast", (), overwrite=True) as folder,
    ):
        folder.begin({"until": 2010})
        inner(folder, "new")
        raise KeyboardInterrupt
    assert visible(tmp_path) == before

    with open_folder(tmp_path, "hindcast", (), resume=True) as folder:
        assert folder.resumed["until"] == 2010
        folder.add({"hindcast.csv": "new"}, {})
    own = {"run.json", "hindcast.csv", "fit/run.json", "fit/new.csv"}
    assert set(own_files(tmp_path)) == own and set(visible(tmp_path)) == own | {"fit/notes.txt"}
    assert not (tmp_path / UNFINISHED).exists()


def test_a_kill_at_any_renaming_leaves_the_old_results_or_the_new(tmp_path, monkeypatch):
    home = tmp_path / "run"
    write(home, {"a.csv": "old", "gone.csv": "old", "report.html": "old"})
    before, moments, rename = visible(home), [], os.replace

    def copy_and_rename(*paths):
        moments.append(shutil.copytree(home, tmp_path / str(len(moments))))
        rename(*paths)

    with monkeypatch.context() as patch:
        patch.setattr(os, "replace", copy_and_rename)
        write(home, {"a.csv": "new", "b.csv": "new", "report.html": "new"}, overwrite=True)
    assert len(moments) == 5
    for killed in moments:
        assert (killed / "report.html").exists()
        make_whole(killed)
        assert visible(killed) == before


def test_the_forecasts_of_a_replaced_fit_say_that_they_are_stale(tmp_path):
    run = shutil.copytree(FORMAT_1, tmp_path / "run")
    page = {"report.html": "<body><h1>Forecast</h1>"}
    for name in ("run/forecast", "beside"):
        write(tmp_path / name, page, record={"fit": identity_of_fit(run)})
    write(run / "of-another", page, record={"fit": "another"})
    write(run / "old", page)
    (run / "old" / "run.json").write_text('{"seed": 0, "command": "vaccinate"}')
    fit = hpvjax.load_fit(run)
    with pytest.warns(hpvjax.HpvjaxWarning, match="stale"):
        replace(fit, groups=fit.groups.isel(draw=slice(9))).save(run, overwrite=True)
    for name in ("run/forecast", "beside", "run/old", "run/of-another"):
        is_stale = name != "run/of-another"
        assert ("are stale" in (tmp_path / name / "report.html").read_text()) == is_stale
        assert ("stale" in json.loads((tmp_path / name / "run.json").read_text())) == is_stale


def test_a_report_joins_an_old_run_without_changing_its_format(tmp_path):
    run = shutil.copytree(FORMAT_1, tmp_path / "run")
    page = Page("Title", ["Fine."], True, {})
    page.write_into(run, (), overwrite=False)
    assert hpvjax.load_fit(run).run["format_version"] == 1
    with pytest.raises(InputError, match="already holds"):
        page.write_into(run, (), overwrite=False)
    page.write_into(run, (), overwrite=True)
    (tmp_path / "report.html").write_text("mine")
    with pytest.raises(InputError, match="not a file that hpvjax wrote"):
        page.write_into(tmp_path, (), overwrite=True)


def test_warnings_reach_the_record_and_the_page_even_if_they_are_not_shown(tmp_path):
    with (
        warnings.catch_warnings(action="ignore"),
        open_folder(tmp_path, "simulate", (), warnings=["Of the <study>."]) as folder,
    ):
        warn("Of the run.")
        folder.add({}, {})
        Page("Title", ["Fine."], True, {}).write(folder)
    record = json.loads((tmp_path / "run.json").read_text())
    assert record["warnings"] == ["Of the <study>.", "Of the run."]
    page = (tmp_path / "report.html").read_text()
    assert "<li>Of the &lt;study&gt;.</li>" in page and "<li>Of the run.</li>" in page


def test_a_template_replaces_only_an_earlier_one_and_never_its_input(tmp_path):
    files = {"study.toml": "data = 'data.csv'\n", "data.csv": "rows"}
    write_template(tmp_path, files, overwrite=False)
    write_template(tmp_path, files | {"data.csv": "others"}, overwrite=True)
    with pytest.raises(InputError, match="an input"):
        write_template(tmp_path, files, overwrite=True, inputs=[tmp_path / "data.csv"])
    (tmp_path / "economics.toml").write_text("mine")
    with pytest.raises(InputError, match="not a file that hpvjax wrote"):
        write_template(tmp_path, files | {"economics.toml": "new"}, overwrite=True)
    assert (tmp_path / "data.csv").read_text() == "others"
