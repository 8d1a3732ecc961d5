"""Samplers for any log density, and the runner of their chains. Nothing here knows about HPV."""
