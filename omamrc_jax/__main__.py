"""The entry point of `python -m omamrc_jax`."""

from ._cli.cli import main

if __name__ == "__main__":
    main()
