"""This folder keeps XLA's habits: frames last, fusion, gathering, compiling and devices. It knows no HARQ."""
