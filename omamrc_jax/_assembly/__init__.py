"""This folder turns a scenario and a user's functions into what the engine plays."""
