"""`simulate` and `replay`, with checkpoints, clusters and link adaptation."""
