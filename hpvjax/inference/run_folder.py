"""Save a fit as a run folder, and open one."""

import json
import warnings
from pathlib import Path
from typing import Any

import xarray as xr

from hpvjax.errors import HpvjaxWarning, InputError
from hpvjax.inference.assembly import FORMAT_VERSION
from hpvjax.inference.checkpoint import CHECKPOINT
from hpvjax.inference.fit import Fit
from hpvjax.inference.folders import RECORD, Folder, open_folder
from hpvjax.study.loading import load_study
from hpvjax.study.study import Study
from hpvjax.study.tables import clean_table
from hpvjax.study.writing import DATA_FILE, study_to_toml

RUN_FILES = ("posterior.nc", "summary.csv", "fit.csv", CHECKPOINT, "study.toml", DATA_FILE)


def save_fit(fit: Fit, path: Path, *, overwrite: bool) -> None:
    with open_folder(path, "calibrate", RUN_FILES, overwrite=overwrite) as folder:
        begin_run(folder, fit.study, fit.run.get("request"))
        write_fit(fit, folder)


def begin_run(folder: Folder, study: Study, request: dict[str, Any] | None) -> None:
    folder.begin({"format_version": FORMAT_VERSION, "request": request, "complete": False})
    write_study(folder, study)


def write_study(folder: Folder, study: Study) -> None:
    folder.write_table(DATA_FILE, clean_table(study.data))
    folder.write("study.toml", study_to_toml(study))


def write_fit(fit: Fit, folder: Folder) -> None:
    # Each file is atomic by itself. The record says when they all belong together.
    folder.write_record(fit.run | {"complete": False})
    folder.clear_report()
    folder.write_netcdf("posterior.nc", fit.groups)
    folder.write_table("summary.csv", fit.summary().reset_index())
    folder.write_table("fit.csv", fit.table())
    folder.write_record(fit.run | {"complete": True})


def read_record(path: Path) -> dict[str, Any]:
    try:
        record = json.loads((path / RECORD).read_bytes())
        is_newer = record["format_version"] > FORMAT_VERSION
    except (OSError, ValueError, KeyError, TypeError):
        raise InputError(
            f"{path} is not a run folder: expected the {RECORD} that `hpvjax calibrate` writes."
        ) from None
    if is_newer:
        raise InputError(
            f"{path} has format {record['format_version']}, and this hpvjax reads up to "
            f"{FORMAT_VERSION}. Upgrade to open it."
        )
    return record


def load_fit(folder: str | Path) -> Fit:
    """Open a run folder, written by `hpvjax calibrate` or by `Fit.save`."""
    path = Path(folder)
    record = read_record(path)
    if record.get("command") != "calibrate":
        raise InputError(f"{path} holds the results of `{record.get('command')}`, not a fit.")
    if not record.get("complete"):
        raise InputError(f"{path} holds an unfinished run. Finish it with calibrate --resume.")
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", HpvjaxWarning)  # they were given when the run was made
        study = load_study(path / "study.toml")
    try:
        groups = xr.load_datatree(path / "posterior.nc", engine="h5netcdf")
        labels = groups["summary"]["parameter"].to_numpy().tolist()
        observed = groups["observed_data"].sizes["row"]
    except (OSError, ValueError, KeyError) as error:
        raise InputError(f"{path / 'posterior.nc'} is missing or damaged ({error}).") from None
    if labels != study.labels or observed != len(study.data):
        raise InputError(f"{path}: study.toml or its data no longer match posterior.nc.")
    return Fit(study, groups, record)
