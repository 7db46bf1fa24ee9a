"""Draw, play, tally. It knows the types in `seam`, and no option or strategy."""
