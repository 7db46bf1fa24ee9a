"""The search for the best design over any numbers, which judges candidates by simulating them."""
