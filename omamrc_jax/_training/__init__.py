"""The training of a learned scheduler, and its evaluation."""
