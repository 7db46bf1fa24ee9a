"""Functions that JAX has too, in forms that XLA runs faster."""
