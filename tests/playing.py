"""Makes a test play the program that it is about, and holds it to that."""

from contextlib import contextmanager

import pytest

from omamrc_jax._engine import programs
from omamrc_jax._engine.dispatching import Dispatcher


def program_of(dispatcher, method, at):
    """The program whose kernel the dispatcher has kept for one scheme."""
    if not method.is_tuned or dispatcher.kernels.play[at] is dispatcher.kernels.plain.get(at):
        return "plain"
    return "cpu" if method.is_for_cpu else "gpu"


@contextmanager
def playing(program, *, falls_back=False):
    """Ask for `program` even in a small run of a user's code, and fail unless it played every scheme.

    With `falls_back`, the plain one must have played in its place. It yields a list of the methods.
    """

    def noting(dispatcher, workload, sizes, devices, given, *others):
        build(dispatcher, workload, sizes, devices, given, *others)
        schemes.extend((dispatcher, method, at) for at, method in enumerate(given))
        methods.extend(given)

    build, schemes, methods = Dispatcher.__init__, [], []
    with pytest.MonkeyPatch.context() as patch:
        patch.setenv("OMAMRC_PROGRAM", program)
        patch.setattr(programs, "SMALL_RUN", -1)
        patch.setattr(Dispatcher, "__init__", noting)
        yield methods
    played, expected = {program_of(*each) for each in schemes}, "plain" if falls_back else program
    assert played == {expected}, f"expected {expected}, but these programs played: {sorted(played)}"
