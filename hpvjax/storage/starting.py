"""Start a study of one's own, from another study or from a country's cancer rates."""

import json
import os
import re
from collections.abc import Mapping
from dataclasses import replace
from functools import partial
from pathlib import Path
from typing import Any

from hpvjax.errors import InputError, warn
from hpvjax.storage.folders import Inputs, check_may_replace
from hpvjax.storage.records import read_record
from hpvjax.storage.run_folder import study_files
from hpvjax.storage.writing import Content, replace_files
from hpvjax.study.files.countries import find_country
from hpvjax.study.files.country_study import country_files
from hpvjax.study.files.hiv_study import HivSource
from hpvjax.study.files.learning_files import AlreadyLearntError
from hpvjax.study.files.loading import load_study, without_data
from hpvjax.study.files.writing import STUDY_FILE
from hpvjax.study.study import Study
from hpvjax.tables.text_files import path_from

_USUAL_START = "warts"
# The study file's last line is the record of what was written.
_LIST = "# --overwrite may replace what init wrote: "


def init(
    folder: str | Path,
    *,
    from_: str | Path | None = None,
    country: str | None = None,
    data: str | Path | None = None,
    incidence: float | None = None,
    mortality: float | None = None,
    hiv: HivSource | None = None,
    columns: Mapping[str, str] | None = None,
    where: Mapping[str, Any] | None = None,
    set: Mapping[str, Any] | None = None,
    sheet: str | None = None,
    overwrite: bool = False,
) -> Path:
    """Write a commented study and its tables, ready to edit, as the command `init` does.

    Args:
        folder: Where to write.
        from_: The study to start from: a built-in name, a file or a run. By default "warts".
        country: Or a name or an ISO code, for a study of that country's cervical cancer, with
            programmes to compare and economics.
        data: A table's file. With `country`, it may be a Global Burden of Disease export.
        incidence: The country's Segi-standardised cancers per 100,000 women.
        mortality: Its deaths, likewise.
        hiv: The per cent of its people who have HIV: a file by year, sex and age. Or one series
            at 15-49, from which a stand-in is made: the World Bank's download, or such as
            `{1995: 14, 2023: 10}`.
        columns: For `data`, the heading that holds each column of ours.
        where: For `data`, the value or values to keep under each heading.
        set: For `data`, one value for a whole column of ours.
        sheet: For `data`, the sheet of a workbook.
        overwrite: Whether files that `init` wrote there before may be replaced.

    Returns:
        The path of the study file, for `load_study`.

    Raises:
        InputError: If an option or a row cannot be used. Nothing is written then.

    Examples:
        >>> study = hpvjax.load_study(hpvjax.init("kenya", country="Kenya", incidence=31))
    """
    options = {"sheet": sheet, "columns": columns, "where": where, "set": set}
    reading = {key: x for key, x in options.items() if x}
    if reading and data is None:
        raise InputError("--column, --where, --set and --sheet say how to read --data. Give that.")
    table = None if data is None else {"file": path_from(data), **reading}
    contents: Mapping[str, str | bytes]
    if country is None:
        if any(x is not None for x in (incidence, mortality, hiv)):
            raise InputError(
                "--incidence, --mortality and --hiv are for a --country. Give that too."
            )
        contents = study_files(_with_table(from_ or _USUAL_START, table), as_template=True)
    elif from_ is None:
        contents = country_files(find_country(country), table, incidence, mortality, hiv)
    else:
        raise InputError("--from and --country both say what to start from. Give one of them.")
    folder = path_from(folder)
    inputs = [data, from_, None if isinstance(hiv, Mapping) else hiv]
    write_template(folder, contents, overwrite=overwrite, inputs=inputs)
    return folder / STUDY_FILE


def _with_table(source: str | Path, table: Mapping[str, Any] | None) -> Study:
    """Load a study with other rows. Whether their people were vaccinated is for its file to say."""
    if table is None:
        return load_study(source)
    before = without_data(source)
    load = partial(load_study, source, data=table, programme=None if before.programme else "none")
    try:
        study = load()
    except AlreadyLearntError:
        warn("The priors that were learnt came from these very rows, so this study has wide ones.")
        study = load(learn="none")
    return replace(study, nobody_vaccinated=before.nobody_vaccinated)


def write_template(
    folder: Path, contents: Mapping[str, Content], *, overwrite: bool, inputs: Inputs = ()
) -> None:
    """Write a new study's files. `overwrite` replaces only those that were written in this way."""
    if read_record(folder):
        raise InputError(f"{folder} holds results. Choose another folder.")
    file = folder / STUDY_FILE
    before = file.read_text("utf-8", "replace") if file.is_file() else ""
    written = re.findall(r'"([^"]+)"', before.partition(_LIST)[2].partition("\n")[0])
    listed = f"{contents[STUDY_FILE]!s}\n{_LIST}{json.dumps(list(contents))}\n"
    contents = {**contents, STUDY_FILE: listed}
    check_may_replace(folder, contents, written, inputs)
    files = {folder / name: content for name, content in contents.items()}
    if not overwrite and (existing := next(filter(os.path.lexists, files), None)):
        raise InputError(f"{existing} exists. Choose another folder, or give --overwrite.")
    replace_files(files)
