"""This folder measures slopes, and designs the positions and powers of a network."""
