import pandas as pd
import pytest

from hpvjax.cli.output import in_columns


@pytest.mark.parametrize(("columns", "lines"), [(2, 3), (7, 4)])
def test_a_table_fits_the_terminal_and_intervals_are_wrapped_only_if_they_must_be(columns, lines):
    cells = {f"Year {k}": "2085 (2071 to after 2100)" for k in range(columns)}
    shown = in_columns(pd.DataFrame([{"Programme": "girls-with-catch-up", **cells}]))
    assert len(shown.splitlines()) == lines and max(map(len, shown.splitlines())) <= 120
    assert shown.count("(2071") == shown.count("2100)") == columns
