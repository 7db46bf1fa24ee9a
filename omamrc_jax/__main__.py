"""This module lets `python -m omamrc_jax` run the command."""

from ._cli.cli import main

if __name__ == "__main__":
    main()
