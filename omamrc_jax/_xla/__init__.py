"""XLA's habits: graphs, frames last, fusion, gathering, compiling and devices. It knows no HARQ."""
