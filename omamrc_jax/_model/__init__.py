"""The model of one frame, as pure JAX functions: no I/O, no batches, no devices."""
