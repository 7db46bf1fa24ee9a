"""Tallies, intervals and pooling, over whole arrays of rows. Nothing here knows HARQ or JAX."""
