"""Tallies, intervals and pooling, over arrays of rows. It knows neither HARQ nor JAX."""
