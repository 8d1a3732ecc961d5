"""From a study to a fit: likelihoods, the target, calibration, diagnostics and storage."""
