"""The options of a calibration."""

from hpvjax.inference.method import Options

__all__ = ["Options"]
