from tests.forecast.conftest import in_2026  # noqa: F401
