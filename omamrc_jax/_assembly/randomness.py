"""The source of a run's frames."""

from dataclasses import dataclass
from typing import Any, TypeAlias

import numpy as np
from jaxtyping import Float

from .._engine.interface import Chains
from .._model.channel import LinkModel
from .._model.network import Network, Setting
from .._model.sampling.chains import ChainInputs, ChainSampler, first_chain_key
from .._model.sampling.draws import DrawInputs, Sampler, Stream, first_key
from .._scenario.channels.samples import Samples
from .._scenario.fields import Table
from .._scenario.keys import per_source, round_length
from .._scenario.links import link_values, mean_snr
from .._scenario.scenario import Scenario
from .._statistics.windows import ChainShape
from .._user.functions import UserFunction

# One number for all links, or a row for each sender. Unlike an array, it can be compared and hashed.
LinkValues: TypeAlias = float | Table


def hashable_values(scenario: Scenario, key: str) -> LinkValues:
    """Return `link_values` in the form that `Randomness` keeps."""
    values = link_values(scenario, key)
    return tuple(map(tuple, values.tolist())) if values.ndim else values.item()


def _for_frames(values: LinkValues | Float[np.ndarray, "..."]) -> Float[np.ndarray, "..."]:
    """Return the values as a sampler takes them: one number, or a table with a last axis for the frames."""
    array = np.asarray(values, np.float32)
    return array[..., None] if array.ndim else array


@dataclass(frozen=True)
class Randomness:
    """The sampler of a run's frames, with the numbers that it draws from.

    Attributes:
        sampler: The fixed facts about the draws, which a kernel is compiled for.
        seed: The seed of all draws.
        time_correlation: The correlation ρ of a gain from one round to the next.
        csi_correlation: The correlation of a noisy estimate with the true gain.
        samples: A user's own gains, which take the place of the fading.
        chain_shape: The shape of the chains, if the frames come in chains.
        frame_correlation: The correlation of a gain from one frame of a chain to the next.
        law_parameter: The K of Rician fading, or the m of Nakagami fading.
        shadowing_db: The standard deviation of the shadowing.
    """

    sampler: Sampler
    seed: int
    time_correlation: LinkValues = 1.0
    csi_correlation: float = 1.0
    samples: Samples | None = None
    chain_shape: ChainShape | None = None
    frame_correlation: LinkValues = 0.0
    law_parameter: LinkValues | None = None
    shadowing_db: LinkValues = 0.0

    @property
    def _shadowing_deviation(self) -> Float[np.ndarray, "..."] | None:
        """The standard deviation of the natural logarithm of the shadowing, if there is any."""
        return np.array(self.shadowing_db) * np.log(10) / 10 if self.shadowing_db else None

    @property
    def has_thresholds(self) -> bool:
        """Whether a frame ends in phase 1 just when each direct link's gain reaches a known threshold.

        Only the options that are named here allow it, so a new one forbids it until it is added.
        """
        sampler = self.sampler
        network = sampler.network
        links = sampler.links
        allowed = Sampler(
            Network(network.sources, network.relays, network.max_rounds, network.harq),
            LinkModel(links.csi, is_outdated=links.is_outdated),
            changing=sampler.changing,
        )
        return self == Randomness(allowed, self.seed, self.time_correlation, self.csi_correlation)

    def inputs(self, stream: int, first: int = 0, count: int = 0, room: int = 0) -> DrawInputs:
        """Give the sampler's inputs for `count` frames from index `first`, in arrays with `room` for more."""
        law = self.sampler.fading
        parameters = () if self.law_parameter is None else (_for_frames(self.law_parameter),)
        deviation = self._shadowing_deviation
        inputs = DrawInputs(
            first_key(self.seed, stream, first),
            _for_frames(self.time_correlation),
            np.float32(self.csi_correlation),
            None if deviation is None else _for_frames(deviation),
            law_parameters=law.parameters if isinstance(law, UserFunction) else parameters,
        )
        if not (samples := self.samples):
            return inputs
        gains = np.zeros((samples.times, *samples.power.shape, room), np.float32)
        read = samples.read(first + samples.reported * (stream == Stream.PLANNING), count)
        gains[..., : len(read)] = np.moveaxis(read, 0, -1)
        return inputs._replace(samples=gains, sample_power=samples.power.astype(np.float32))

    def chains(self, sampler: Sampler, keeps_history: bool) -> Chains | None:
        """Describe the chains to the engine, with this form of the `sampler` for their frames."""
        if not self.chain_shape:
            return None
        steps = ChainSampler(sampler, is_correlated=self.frame_correlation != 0)
        return Chains(self.chain_shape, steps, self.chain_inputs, keeps_history, is_endless=not self.samples)

    def chain_inputs(self, stream: int, chains: range, steps: range, room: int) -> ChainInputs:
        """Give the inputs for some `steps` of some `chains`, in arrays with `room` for so many steps."""
        assert self.chain_shape
        inputs = self.inputs(stream, room=room * len(chains))
        if self.samples and inputs.samples is not None and steps:
            first = self.samples.reported * (stream == Stream.PLANNING)
            # Step 0 only makes the first memory, so it shares the sample of step 1.
            places = np.array(chains) * self.chain_shape.span + np.maximum(np.array(steps) - 1, 0)[:, None]
            inputs.samples[..., : places.size] = np.moveaxis(self.samples.take(first + places.ravel()), 0, -1)
        key = first_chain_key(self.seed, stream, chains.start, steps.start)
        return ChainInputs(inputs._replace(first_key=key), _for_frames(self.frame_correlation))

    def settings(self, scenario: Scenario) -> Setting:
        """Return the setting at each of the scenario's SNRs. A user's samples bring their own path loss."""
        table = mean_snr(scenario)
        rates = per_source(scenario, scenario.rates)
        parts = [np.tile(rates, (len(table), 1)), np.full(len(table), round_length(scenario))]
        parts += [np.minimum(table * self.samples.power, 1e38), table] if self.samples else [table]
        arrays: Any = [part.astype(np.float32) for part in parts]
        if not self.sampler.importance:
            return Setting(*arrays)

        def at_each_point(values: object) -> Any:
            return None if values is None else np.broadcast_to(np.asarray(values, np.float32), table.shape)

        return Setting(*arrays)._replace(
            law_parameter=at_each_point(self.law_parameter),
            shadowing_deviation=at_each_point(self._shadowing_deviation),
        )
