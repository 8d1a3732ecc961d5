"""Checks of the model and the samplers: hindcasts, recovery, comparisons, the paper's results."""
