from datetime import date
from unittest import mock

import pytest


@pytest.fixture(scope="module", autouse=True)
def in_2026():
    """Some years follow from today's date, and no test may."""
    calendar = mock.Mock(today=lambda: date(2026, 6, 1))
    with (
        mock.patch("hpvjax.study.scenarios.date", calendar),
        mock.patch("hpvjax.study.study.date", calendar),
    ):
        yield
