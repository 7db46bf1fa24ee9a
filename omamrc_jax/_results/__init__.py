"""This folder turns tallies into rows, and takes readings off them."""
