"""Traced functions as graphs, and what can be proved of them or cut out of them."""
