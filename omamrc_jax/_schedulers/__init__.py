"""This folder decides who transmits: by the strategies, the search, look-ahead or the learned policy."""
