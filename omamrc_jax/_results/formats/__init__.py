"""The CSV, JSON, MAT and scenario files."""
