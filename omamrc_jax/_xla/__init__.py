"""XLA's habits: frames last, fusion, gathering, compiling and devices. Nothing here knows HARQ."""
