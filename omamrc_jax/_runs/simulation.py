"""Running a scenario, with progress and checkpoints."""

import platform
import threading
import time
from contextlib import nullcontext
from itertools import chain

import jax
import jaxlib
import numpy as np

from .. import __version__
from .._assembly.assembler import Assembler
from .._engine.programs import chosen_program
from .._errors import InputError, warn
from .._files import PathLike
from .._forks import check_not_forked
from .._results.formats.result_json import write_json
from .._results.identity import listed
from .._results.record import Record
from .._results.result import Result, result_of
from .._scenario.scenario import (
    Scenario,
    as_data,
    check_is_single,
    warn_of_lost_entries,
    without_idle_inheritance,
)
from .._xla import devices
from .._xla.compilation import kernels_at_hand
from .advice import warn_of_statuses
from .checkpoint import read_checkpoint, resume, saved_on_sigterm
from .cluster import check_agreement
from .counting import Counting

_CHECKPOINT_SECONDS = 2.0


def versions() -> dict[str, str]:
    return {
        "omamrc_jax": __version__,
        "jax": jax.__version__,
        "jaxlib": jaxlib.__version__,
        "numpy": np.__version__,
        "python": platform.python_version(),
        "platform": f"{devices.platform()} {platform.machine()}",
        "program": chosen_program(),
    }


class Simulation:
    """A run whose `record` is whole at every moment, so that another thread can save it.

    With `as_long_as`, it gets the kernels of a run that plays so many frames, summed over its points.
    """

    @devices.own_settings()
    def __init__(
        self, scenario: Scenario, checkpoint: PathLike | None = None, as_long_as: float | None = None
    ) -> None:
        check_is_single(scenario)
        check_not_forked()
        warn_of_lost_entries(scenario)
        scenario = without_idle_inheritance(scenario)
        check_agreement(repr((as_data(scenario), versions(), checkpoint is None)))
        saved = None if checkpoint is None else read_checkpoint(checkpoint)
        self._counting = counting = Counting(
            Record(scenario, (), {}, {}), Assembler(saved), as_long_as, watch=lambda _: self._save_if_due()
        )

        contents = [
            {name: part.fingerprint for name, part in each.contents.items()} for each in counting.assemblies
        ]
        fingerprints = {
            name: listed([each.get(name) for each in contents]) for name in dict.fromkeys(chain(*contents))
        }
        check_agreement(repr(fingerprints))
        self.device = devices.description()
        self.is_leader = devices.is_leader()
        self._checkpoint = checkpoint
        counting.record = Record(scenario, (), fingerprints, versions() | {"device": self.device})
        if checkpoint is not None and saved:
            counting.record = resume(checkpoint, saved, counting.record, counting.blanks())
            counting.replay_small_start(saved)
        self._saved = self.record
        self._next_save = time.monotonic()
        self._saving = threading.RLock()  # a signal's handler may save in the middle of a save
        self.checkpoint_error: InputError | None = None

    @property
    def record(self) -> Record:
        return self._counting.record

    @devices.own_settings()
    @kernels_at_hand()
    def run(self, progress: bool) -> Result:
        try:
            self._counting.run(progress)
        finally:
            self.save_checkpoint()
        warn_of_statuses(self.record)
        return self.result()

    def result(self) -> Result:
        return result_of(self.record)

    def save_checkpoint(self) -> None:
        with self._saving:
            record = self.record
            started = time.monotonic()
            if self._checkpoint is not None and record is not self._saved and self.is_leader:
                try:
                    write_json(record, self._checkpoint, with_rows=False)
                    self._saved = record
                    self.checkpoint_error = None
                except InputError as error:  # the counts in memory are worth more than the checkpoint
                    if self.checkpoint_error is None:
                        warn(f"{error}; the run goes on")
                    self.checkpoint_error = error
            now = time.monotonic()
            self._next_save = now + max(_CHECKPOINT_SECONDS, 50 * (now - started))

    def _save_if_due(self) -> None:
        if time.monotonic() >= self._next_save:
            self.save_checkpoint()


def simulate(scenario: Scenario, *, checkpoint: PathLike | None = None, progress: bool = True) -> Result:
    """Run a scenario, with every strategy on the same draws.

    Args:
        scenario: What to run.
        checkpoint: A file to which the counts are saved as they grow, on Ctrl-C and on SIGTERM. The same
            call resumes from it.
        progress: Whether to show a progress bar, in a terminal or a notebook.

    Returns:
        A row for each strategy and point, with 95% intervals.

    Raises:
        InputError: If the run is too large, a function of yours is faulty, or the checkpoint is another's.

    Examples:
        >>> scenario = omamrc.Scenario(M=1, L=0, T_max=0, strategies="strategy2", snr_db="0:5:30", frames=1e4)
        >>> round(omamrc.simulate(scenario).rows[0]["common_outage"], 1)  # 1 − exp(−1), at 0 dB
        0.6
    """
    simulation = Simulation(scenario, checkpoint)
    with nullcontext() if checkpoint is None else saved_on_sigterm(simulation.save_checkpoint):
        return simulation.run(progress)
