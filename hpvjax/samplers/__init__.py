"""Kernels, the chain runner and devices. Nothing here knows about HPV."""
