"""The frames of a search, and the fresh ones of its report."""

from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np

from ..._assembly.assembler import Assembler
from ..._errors import InputError
from ..._model.sampling.draws import Stream
from ..._results.record import Record
from ..._runs.counting import Counting
from ..._scenario.channels.samples import Samples
from ..._scenario.scenario import Scenario, Variant
from ..._statistics.chains import CHAIN_GROUP
from ..._xla.compilation import kernels_at_hand

_AS_LONG_AS = 1e8  # frames; all batches get the kernels of one such run, and so compile nothing more


class Supply(NamedTuple):
    """The frames of a search, or those of its report.

    Attributes:
        scenario: The given design, with the strategy that is judged first.
        stream: Where its frames come from.
        most: The frames that there are.
    """

    scenario: Scenario
    stream: Stream
    most: float

    def fitted(self, frames: float) -> int:
        """Return the nearest count that can be played. A group of chains costs no more than a few do."""
        length = self.scenario.chain_length
        wanted = -(-max(round(frames), CHAIN_GROUP * length) // length) * length if length else round(frames)
        return int(min(wanted, self.most))

    def counted(
        self,
        variants: Sequence[Variant],
        assembler: Assembler,
        pauses: tuple[int, ...] = (),
        watch: Callable[[Record], object] = bool,
    ) -> Record:
        record = Record(self.scenario, (), {}, {}, candidates=tuple(variants))
        with kernels_at_hand():
            return Counting(record, assembler, _AS_LONG_AS, self.stream, pauses, watch).run()


def supplies(scenario: Scenario) -> tuple[Supply, Supply]:
    """Return the frames of the search, and the others of the report. Each gets half of any `channels`."""
    streams = (Stream.DESIGN, Stream.REPORT)
    if scenario.channels is None:
        return Supply(scenario, streams[0], np.inf), Supply(scenario, streams[1], np.inf)
    found = []
    for stream, half in zip(streams, Samples(scenario).halves()[::-1], strict=True):
        try:
            part = scenario.replace(channels=half)
            found.append(Supply(part, stream, Samples(part).frames))
        except InputError as error:
            raise InputError(f"channels: half are for the search, and half for its report: {error}") from None
    return found[0], found[1]
