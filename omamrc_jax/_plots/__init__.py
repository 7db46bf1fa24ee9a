"""This folder draws the figures."""
