"""Numbers that are worked out from a result's rows and counts."""
