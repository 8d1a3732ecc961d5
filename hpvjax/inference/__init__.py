"""From a study to a fit: the target, the table of samplers, calibration and diagnostics."""
