"""Population, mixing, the vector field and observables. Pure JAX, no input or output."""
