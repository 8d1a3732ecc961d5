"""Save a fit as a run folder, and open one."""

import json
from pathlib import Path

import xarray as xr

from hpvjax.errors import InputError
from hpvjax.inference.assembly import FORMAT_VERSION
from hpvjax.inference.fit import Fit
from hpvjax.inference.folders import RECORD, Folder, open_folder
from hpvjax.study.loading import load_study
from hpvjax.study.tables import clean_table

RUN_FILES = ("posterior.nc", "summary.csv", "fit.csv", "study.toml", "data.csv")


def save_fit(fit: Fit, path: Path, *, overwrite: bool) -> None:
    with open_folder(path, "calibrate", RUN_FILES, overwrite=overwrite) as folder:
        folder.clear()
        write_fit(fit, folder)


def write_fit(fit: Fit, folder: Folder) -> None:
    folder.write("study.toml", f'base = "{fit.study.name}"\ndata = "data.csv"\n')
    folder.write_table("data.csv", clean_table(fit.study.data))
    folder.write_netcdf("posterior.nc", fit.groups)
    folder.write_table("summary.csv", fit.summary().reset_index())
    folder.write_table("fit.csv", fit.table())
    folder.write_record(fit.run)


def load_fit(folder: str | Path) -> Fit:
    """Open a run folder."""
    path = Path(folder)
    try:
        record = json.loads((path / RECORD).read_bytes())
        groups = xr.load_datatree(path / "posterior.nc", engine="h5netcdf")
    except (OSError, ValueError) as error:
        raise InputError(f"{path} is not a run folder ({error}).") from None
    if record["format_version"] > FORMAT_VERSION:
        raise InputError(f"{path} was written by a newer hpvjax. Upgrade to open it.")
    return Fit(load_study(record["study"], data=path / "data.csv"), groups, record)
