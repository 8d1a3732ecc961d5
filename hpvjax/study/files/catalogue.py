"""What is built in."""

from pathlib import Path

import pandas as pd

from hpvjax.study.description import as_text
from hpvjax.study.files.layers import BUILT_IN, built_in_studies
from hpvjax.study.files.programme_files import BUILT_IN as BUILT_IN_PROGRAMMES
from hpvjax.study.files.programme_files import built_in_programmes


def catalogue() -> str:
    """Each built-in file's first line is a comment that sums it up."""

    def table(folder: Path, names: list[str]) -> pd.DataFrame:
        firsts = [(folder / f"{name}.toml").read_text("utf-8").splitlines()[0] for name in names]
        return pd.DataFrame({"name": names, "is": [line.removeprefix("# ") for line in firsts]})

    return as_text(
        {
            "Built-in studies": [table(BUILT_IN, built_in_studies())],
            "Built-in programmes": [table(BUILT_IN_PROGRAMMES, built_in_programmes())],
        }
    )
