"""An object kept in a fresh interpreter, for a forked process, in which JAX cannot run."""

import os
import pickle
import subprocess
import sys
import weakref
from functools import partial
from typing import Any

import cloudpickle


class InSubprocess:
    """A proxy with the methods of `make(*arguments)`, which lives in another process."""

    def __init__(self, make: object, *arguments: object) -> None:
        variables = os.environ | {"PYTHONPATH": os.pathsep.join(sys.path), "JAX_PLATFORMS": "cpu"}
        pipes: Any = dict.fromkeys(("stdin", "stdout"), subprocess.PIPE)
        self._process: Any = subprocess.Popen(
            [sys.executable, "-c", f"import {__name__} as server; server.serve()"], env=variables, **pipes
        )
        weakref.finalize(self, self._process.communicate)
        self._ask(make, *arguments)

    def _ask(self, *question: object) -> Any:
        cloudpickle.dump(question, self._process.stdin)
        self._process.stdin.flush()
        if isinstance(answer := pickle.load(self._process.stdout), Exception):
            raise answer
        return answer

    def __getattr__(self, method: str) -> Any:
        return partial(self._ask, method)


def serve() -> None:
    answers = sys.stdout.buffer
    sys.stdout = sys.stderr
    served = None
    while sys.stdin.buffer.peek():  # type: ignore[union-attr]
        (what, *arguments) = pickle.load(sys.stdin.buffer)
        answer = None
        try:
            if served is None:
                served = what(*arguments)
            else:
                answer = getattr(served, what)(*arguments)
        except Exception as error:
            answer = error
        cloudpickle.dump(answer, answers)
        answers.flush()
