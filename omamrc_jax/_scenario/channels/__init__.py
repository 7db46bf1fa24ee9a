"""A user's own channel samples, and the files that hold them."""
