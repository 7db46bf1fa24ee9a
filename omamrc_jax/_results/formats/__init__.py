"""This folder reads and writes the CSV, JSON, MAT and scenario files."""
