"""Rows made from tallies, and the readings taken off them."""
