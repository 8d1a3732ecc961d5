"""The table of samplers."""

from hpvjax.inference.calibration import SAMPLERS, method_for, read_options

__all__ = ["SAMPLERS", "method_for", "read_options"]
