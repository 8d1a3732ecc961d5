"""Write and read the files of a calibration's run folder."""

import io
import warnings
from collections.abc import Mapping
from pathlib import Path
from typing import Any

import pandas as pd
import xarray as xr

from hpvjax.errors import HpvjaxWarning, InputError, located
from hpvjax.sections import validate
from hpvjax.storage.checkpoint import CHECKPOINT
from hpvjax.storage.folders import Folder, inside, to_csv, to_netcdf
from hpvjax.storage.formats import format_for, read_record
from hpvjax.study.files.loading import load_study
from hpvjax.study.files.schema import StudyFile
from hpvjax.study.files.toml_files import read_toml
from hpvjax.study.files.writing import (
    DATA_FILE,
    DEMOGRAPHY_FILE,
    PROGRAMME_FILE,
    STUDY_FILE,
    programme_to_toml,
    study_to_toml,
)
from hpvjax.study.study import Study
from hpvjax.tables import clean_table
from hpvjax.tables.demography import clean_demography
from hpvjax.tables.mappings import mapping_for
from hpvjax.tables.text_files import path_from

RUN_FILES = (
    "posterior.nc",
    "summary.csv",
    "fit.csv",
    CHECKPOINT,
    STUDY_FILE,
    DATA_FILE,
    DEMOGRAPHY_FILE,
)


def study_files(study: Study, *, as_template: bool = False) -> dict[str, str]:
    """Return the text of the files that state the study in full, by their names."""
    files = {DATA_FILE: to_csv(clean_table(study.data))} if len(study.data) else {}
    demography = study.people.demography
    if demography and not demography.country:
        files[DEMOGRAPHY_FILE] = to_csv(clean_demography(demography.table))
    if study.programme and as_template:
        files[PROGRAMME_FILE] = programme_to_toml(study.programme)
    return files | {STUDY_FILE: study_to_toml(study, as_template=as_template)}


def begin_run(folder: Folder, study: Study, request: dict[str, Any] | None) -> None:
    """Replace any earlier run by the study and the record of an unfinished run."""
    record = {"format_version": format_for(study), "request": request, "complete": False}
    folder.begin(record, study_files(study))


def finish_run(
    folder: Folder,
    study: Study,
    groups: xr.DataTree,
    tables: Mapping[str, pd.DataFrame],
    record: dict[str, Any],
    *,
    afresh: bool,
) -> None:
    """Write the results. Earlier ones stay until these are whole.

    `afresh` removes the earlier run's checkpoint too.
    """
    removals = folder.without_results() if afresh else folder.without_report()
    folder.replace(
        {
            **removals,
            **study_files(study),
            **tables,
            "posterior.nc": to_netcdf(groups),
            **folder.record(record | {"complete": True}),
        }
    )


def _check_self_contained(path: Path) -> None:
    """Refuse a run whose study reads any file outside its folder."""
    file = inside(path, STUDY_FILE)
    with located(file):
        content = validate(StudyFile, read_toml(file))
        if any(isinstance(x, str) for x in (content.base, content.programme, content.economics)):
            raise InputError(
                "names another study, programme or economics; expected a run's study to be whole."
            )
        for item in content.data or []:
            inside(path, path_from(mapping_for(item).file, path).absolute())


def read_run(path: Path) -> tuple[Study, xr.DataTree, dict[str, Any]]:
    """Return a finished run's study, the groups of its posterior.nc, and its record."""
    record = read_record(path)
    if record.get("command") != "calibrate":
        raise InputError(f"{path} holds the results of `{record.get('command')}`, not a fit.")
    if not record.get("complete"):
        raise InputError(f"{path} holds an unfinished run. Finish it with calibrate --resume.")
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", HpvjaxWarning)  # they were given when the run was made
        _check_self_contained(path)
        study = load_study(path / STUDY_FILE)
    posterior = inside(path, "posterior.nc")
    try:
        # From memory, where HDF5 can follow no link to another file.
        with xr.open_datatree(io.BytesIO(posterior.read_bytes()), engine="h5netcdf") as groups:
            # `DataTree.load` passes over a variable that has a group's name, such as `prior`.
            for group in groups.subtree:
                for variable in group.variables.values():
                    variable.load()
        labels = groups["summary"]["parameter"].to_numpy().tolist()
        observed = groups["observed_data"].sizes["row"]
    except (OSError, ValueError, KeyError) as error:
        raise InputError(f"{path / 'posterior.nc'} is missing or damaged ({error}).") from None
    if labels != study.labels or observed != len(study.data):
        raise InputError(f"{path}: {STUDY_FILE} or its data no longer match posterior.nc.")
    return study, groups, record
