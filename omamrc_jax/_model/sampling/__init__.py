"""The random numbers of frames: fading, its draws, and importance sampling."""
