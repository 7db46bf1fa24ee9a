"""The step from a scenario to what the engine plays."""
