"""Write and read the files of a calibration's run folder."""

import io
import warnings
from dataclasses import replace
from pathlib import Path

import xarray as xr

from hpvjax.errors import HpvjaxWarning, InputError, located
from hpvjax.sections import NONE, validate
from hpvjax.storage.checkpoint import CHECKPOINT
from hpvjax.storage.folders import Folder, make_whole, to_csv
from hpvjax.storage.migrations import RECORD
from hpvjax.storage.records import Record, read_record
from hpvjax.storage.stale import POSTERIOR
from hpvjax.storage.writing import inside
from hpvjax.study.files import learning_files, writing
from hpvjax.study.files.learning_files import HANDED_ON_FILE, LEARNT_FILE
from hpvjax.study.files.loading import load_study
from hpvjax.study.files.schema import StratumSection, StudyFile
from hpvjax.study.files.toml_files import read_toml
from hpvjax.study.files.writing import DATA_FILE, DEMOGRAPHY_FILE, STRATUM_FILE, STUDY_FILE
from hpvjax.study.study import Study
from hpvjax.tables import clean_table
from hpvjax.tables.by_year_and_age import clean_demography, clean_stratum
from hpvjax.tables.mappings import mapping_for
from hpvjax.tables.text_files import path_from

_RESULTS = (POSTERIOR, "summary.csv", "fit.csv", CHECKPOINT, HANDED_ON_FILE)
RUN_FILES = (*_RESULTS, STUDY_FILE, DATA_FILE, DEMOGRAPHY_FILE, STRATUM_FILE, LEARNT_FILE)


def study_files(study: Study, *, as_template: bool = False) -> dict[str, str]:
    """Return the text of the files that state the study in full, by their names."""
    files = {DATA_FILE: to_csv(clean_table(study.data))} if len(study.data) else {}
    demography = study.people.demography
    if demography and not demography.country:
        files[DEMOGRAPHY_FILE] = to_csv(clean_demography(demography.table))
    if study.people.stratum:
        files[STRATUM_FILE] = to_csv(clean_stratum(study.people.stratum.table))
    learning = study.learning
    if learning and learning.handed.sources and not (as_template and learning.built_in):
        files[LEARNT_FILE] = learning_files.lessons_as_text(learning.handed)
    if study.programme and as_template:
        files[writing.PROGRAMME_FILE] = writing.programme_to_toml(study.programme)
    return files | {STUDY_FILE: writing.study_to_toml(study, as_template=as_template)}


def request_to_resume(folder: Folder) -> Record:
    """Return what was asked of the fit that is being resumed, or nothing if none is."""
    if not folder.resumed:
        return {}
    request = folder.resumed.get("request")
    if not request:
        raise InputError(
            "These draws were not made by hpvjax's own chains, so it cannot add to them."
        )
    return request | {"study": request["study"] or writing.fingerprint(_stored_study(folder.path))}


def _stored_study(path: Path) -> Study:
    """Load a run's study, unless it reads any file outside its folder."""
    file = inside(path, STUDY_FILE)
    with located(file):
        content = validate(StudyFile, read_toml(file))
        named = (content.programme, content.economics)
        if content.base or any(isinstance(x, str) and x != NONE for x in named):
            raise InputError(
                "names another study, programme or economics; expected a run's study to be whole."
            )
        tables = [content.demography, *(mapping_for(x).file for x in content.data or [])]
        if isinstance(content.stratum, dict):
            tables.append(validate(StratumSection, content.stratum).shares)
        sources = [path_from(x, path) for x in tables if isinstance(x, str)]
        origin = content.learn and learning_files.read_learn(content.learn, path)[0]
        for source in (*sources, origin):
            if isinstance(source, Path):
                inside(path, source.absolute())
    # Its warnings were given when the run was made.
    with warnings.catch_warnings(action="ignore", category=HpvjaxWarning):
        return load_study(file)


def read_run(path: Path) -> tuple[Study, xr.DataTree, Record]:
    """Return a finished run's study, the groups of its posterior.nc, and its record."""
    make_whole(path)
    record = read_record(path)
    if not record:
        raise InputError(
            f"{path} is not a run folder: expected the {RECORD} that `hpvjax calibrate` writes."
        )
    if record.get("command") != "calibrate":
        raise InputError(f"{path} holds the results of `{record.get('command')}`, not a fit.")
    if not record.get("complete"):
        raise InputError(f"{path} holds an unfinished run. Finish it with calibrate --resume.")
    study = _stored_study(path)
    study = replace(study, warnings=tuple(record.get("warnings", study.warnings)))
    posterior = inside(path, POSTERIOR)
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
        raise InputError(f"{posterior} is missing or damaged ({error}).") from None
    if labels != study.labels or observed != len(study.data):
        raise InputError(f"{path}: {STUDY_FILE} or its data no longer match posterior.nc.")
    return study, groups, record
