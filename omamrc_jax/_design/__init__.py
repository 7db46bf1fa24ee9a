"""Slopes in the links' SNRs, and the design of a network's positions and powers."""
