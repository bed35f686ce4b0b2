"""The side of functions that run outside JAX: their calls, workers and campaigns."""
