"""The endemic equilibrium, and time courses by diffrax."""
