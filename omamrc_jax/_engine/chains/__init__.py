"""The engine's counting of chains, in which a block is one step of many chains."""
