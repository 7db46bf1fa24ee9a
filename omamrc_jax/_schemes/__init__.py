"""The kinds of scheme that a run can play. Each makes its own scorer for the engine."""
