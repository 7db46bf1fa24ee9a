"""A user's own functions: tracing them, checking them, and knowing them by what they compute."""
