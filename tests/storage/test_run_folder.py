import os
import shutil
import subprocess
import sys
from dataclasses import replace
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

import hpvjax
from hpvjax import InputError
from hpvjax.report.fit_page import fit_page
from hpvjax.storage.folders import open_folder, to_csv
from tests.support import run, run_apart

FORMAT_1 = Path(__file__).parents[1] / "runs_of_past_releases" / "format-1"


@pytest.fixture
def old_run(tmp_path):
    return shutil.copytree(FORMAT_1, tmp_path / "run")


@pytest.mark.parametrize(
    ("changes", "options", "message"),
    [
        ({"parameters": {"Gamma": 0.4}}, {"resume": True}, "study or its data changed"),
        ({}, {"resume": True, "seed": 9}, "began with seed 0"),
        ({}, {}, "already holds results"),
    ],
)
def test_a_run_is_not_changed_by_mistake(old_run, changes, options, message):
    with pytest.raises(InputError, match=message):
        hpvjax.calibrate(hpvjax.load_study(old_run, **changes), out=old_run, **options)
    for path in FORMAT_1.iterdir():
        assert (old_run / path.name).read_bytes() == path.read_bytes()


def test_overwriting_spares_the_users_own_files(old_run, tmp_path):
    fit = hpvjax.load_fit(old_run)
    (old_run / "notes.txt").write_text("mine")
    fit.save(old_run, overwrite=True)
    assert (old_run / "notes.txt").read_text() == "mine"
    (tmp_path / "study.toml").write_text("# mine")
    with pytest.raises(InputError, match="not a file that hpvjax wrote"):
        fit.save(tmp_path, overwrite=True)
    with pytest.raises(InputError, match="cannot write here"):
        fit.save(old_run / "notes.txt" / "inside")


@pytest.mark.parametrize("name", ["run.json", "posterior.nc", "study.toml"])
def test_a_damaged_file_is_named(old_run, name):
    (old_run / name).write_bytes((old_run / name).read_bytes()[:100])
    with pytest.raises(InputError, match=name):
        hpvjax.load_fit(old_run)


def contents(folder):
    return {
        path: path.read_bytes()
        for path in folder.rglob("*")
        if path.is_file() and path.name != ".lock"
    }


@pytest.mark.parametrize("name", ["summary.csv", "posterior.nc", "run.json", "report.html"])
def test_a_file_held_open_leaves_the_run_as_it_was(old_run, monkeypatch, name):
    (old_run / "report.html").write_text("the old report")
    (old_run / "summary.csv").write_text("edited")
    before, fit, refusals = contents(old_run), hpvjax.load_fit(old_run), []
    fit = replace(fit, groups=fit.groups.isel(draw=slice(9)), run=fit.run | {"seed": 5})

    def held(function, most):
        def as_on_windows(*paths, **options):
            if Path(paths[-1]).name == name and len(refusals) < most:
                refusals.append(name)
                raise PermissionError(13, "Access is denied")
            return function(*paths, **options)

        return as_on_windows

    monkeypatch.setattr("time.sleep", lambda seconds: None)
    with (
        monkeypatch.context() as patch,
        pytest.raises(hpvjax.StorageError, match=f"{name} open, close it"),
    ):
        for function in ("replace", "unlink"):
            patch.setattr(os, function, held(getattr(os, function), 1000))
        fit.save(old_run, overwrite=True)
    assert contents(old_run) == before

    refusals.clear()
    for function in ("replace", "unlink"):
        monkeypatch.setattr(os, function, held(getattr(os, function), 2))
    fit.save(old_run, overwrite=True)
    assert len(refusals) == 2 and hpvjax.load_fit(old_run).run["seed"] == 5


@pytest.fixture
def elsewhere(tmp_path):
    (folder := tmp_path / "elsewhere").mkdir()
    (folder / "precious").write_text("mine")
    try:
        (tmp_path / "link").symlink_to(folder)
    except OSError:
        pytest.skip("this user may make no links")
    return folder


def test_nothing_is_written_through_a_link(old_run, elsewhere):
    fit = hpvjax.load_fit(old_run)
    (old_run / "fit.csv").unlink()
    for name in ("fit.csv", ".posterior.nc.partial", ".run.json.old", ".lock"):
        (old_run / name).symlink_to(elsewhere / "precious")
    fit.save(old_run, overwrite=True)
    for name in ("figures", "forecast-girls"):
        (old_run / name).symlink_to(elsewhere)
    with pytest.raises(InputError, match=r"figures leads to .*outside"):
        hpvjax.write_report(fit, old_run)
    assert "outside" in run("vaccinate", old_run, "--programme=girls").stderr
    assert contents(elsewhere) == {elsewhere / "precious": b"mine"}


@pytest.mark.parametrize("name", ["run.json", "study.toml", "data.csv", "posterior.nc", None])
def test_a_run_is_loaded_only_from_its_own_files(old_run, elsewhere, name):
    if name:
        (old_run / name).symlink_to(shutil.move(old_run / name, elsewhere))
    else:
        shutil.move(old_run / "data.csv", elsewhere)
        study = old_run / "study.toml"
        study.write_text(study.read_text().replace('"data.csv"', '"../elsewhere/data.csv"'))
    with pytest.raises(InputError, match="outside"):
        hpvjax.load_fit(old_run)


@pytest.mark.parametrize("name", ["demography.csv", "stratum.csv"])
def test_nor_does_a_run_take_its_people_from_outside(tmp_path, elsewhere, name):
    folder = shutil.copytree(FORMAT_1.with_name("format-4"), tmp_path / "run")
    (folder / name).symlink_to(shutil.move(folder / name, elsewhere))
    with pytest.raises(InputError, match="outside"):
        hpvjax.load_fit(folder)


@pytest.mark.arviz
def test_nothing_that_a_fit_hands_out_changes_it():
    fit, same = hpvjax.load_fit(FORMAT_1), hpvjax.load_fit(FORMAT_1)
    fit.to_arviz().posterior["TRm"].values[:] = 0
    summary, study = fit.summary(), fit.study
    fit.values()[:] = summary.loc[:, "mean"] = study.data.loc[:, "value"] = 0
    fit.study.parameters.clear()
    fit.run["goal"]["ess"] = 0
    np.testing.assert_array_equal(fit.values(), same.values())
    assert fit.table().equals(same.table()) and fit.summary().equals(same.summary())
    assert fit.run == same.run and fit.study.parameters == same.study.parameters


@pytest.mark.end_to_end
def test_a_command_finishes_with_an_unwritable_home(old_run, tmp_path):
    other = shutil.copytree(old_run, tmp_path / "other")
    nowhere = str(old_run / "run.json" / "home")
    home = dict.fromkeys(["HOME", "XDG_CACHE_HOME", "XDG_CONFIG_HOME", "HPVJAX_CACHE_DIR"], nowhere)
    done = run_apart("compare", old_run, other, "--out", tmp_path / "out", env=os.environ | home)
    assert done.returncode == 3 and (tmp_path / "out" / "report.html").exists(), done.stderr


def test_a_fault_of_ours_has_its_own_exit_status():
    script = "import hpvjax.cli.main as cli; cli.app = lambda: 1 / 0; cli.main()"
    done = subprocess.run([sys.executable, "-c", script], capture_output=True, text=True)
    assert done.returncode == 70 and "fault in hpvjax" in done.stderr


def test_too_many_draws_are_refused():
    with pytest.raises(InputError, match="the limit is 4 GB"):
        hpvjax.calibrate(hpvjax.load_study("hpv6"), max_draws=10**8)


def test_users_text_stays_text(tmp_path):
    assert (
        to_csv(pd.DataFrame({"a": ["=1+1", "@x", "ok"], "b": -1}))
        == "a,b\n'=1+1,-1\n'@x,-1\nok,-1\n"
    )
    results = ["-1.2 million (-3.40 to 0.52)", "-25,300", "-1+cmd|x", "-2 (1 to 3)+A1"]
    assert to_csv(pd.DataFrame({"a": results})).splitlines()[1:] == [
        "-1.2 million (-3.40 to 0.52)", '"-25,300"', "'-1+cmd|x", "'-2 (1 to 3)+A1",
    ]  # fmt: skip
    fit = hpvjax.load_fit(FORMAT_1)
    fit = replace(
        fit, study=replace(fit.study, name="<script>x</script>", description="<b>1-2$a_$")
    )
    with open_folder(tmp_path, "calibrate", []) as folder:
        fit_page(fit).write(folder)
    page = (tmp_path / "report.html").read_text()
    assert "<script>" not in page and "<b>" not in page and "&lt;script&gt;x" in page
    assert '&lt;b&gt;<span class="short">1-2</span>$a_$' in page
