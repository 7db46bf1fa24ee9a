"""The model of one frame, as pure JAX functions with no files and no devices."""
