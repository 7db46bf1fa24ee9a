"""The Monte-Carlo engine: keys, blocks, devices, stopping and statistics."""
