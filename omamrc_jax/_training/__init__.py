"""This folder fits a learned scheduler, and evaluates it."""
