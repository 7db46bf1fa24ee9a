"""The schedulers: the strategies, the search, look-ahead and the learned policy."""
