"""The interface of a scheme, which is whatever has a row in a result."""

from __future__ import annotations

from abc import ABC, abstractmethod
from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import partial
from typing import cast

import jax.numpy as jnp
from jaxtyping import Array, Bool, Int, PyTree

from .._engine.interface import Memory, Score, Scorer, Tuning
from .._model.channel import Draws
from .._model.frame import State, phase_one
from .._model.network import Network, Setting
from .._model.sampling.draws import Sampler
from .._model.sampling.importance import tilt
from .._schedulers.costs import size_of_decodes
from .._schedulers.policy import Policy
from .._statistics.counts import Traits
from .._user.functions import UserFunction
from .._xla.barrier import materialize
from .limits import decoding_cost


def score_of(decoded: Bool[Array, " M"], rounds: Int[Array, ""], max_rounds: int) -> Score:
    """Score how a frame ended, in the order of `Features.maxima`. Invalid `rounds` set the flag."""
    is_invalid = rounds.astype(jnp.uint32) > max_rounds
    return Score(is_invalid, [jnp.where(is_invalid, 0, rounds), ~decoded.all(), *~decoded])


@dataclass(frozen=True)
class Scheme(ABC):
    """A way to play a frame, with all that the engine needs to know of it.

    Only `tuning` and `start_quickly` are about speed. The other members say what the scheme means.

    Its fields are the key of its kernels, so they must say all that its methods depend on.

    Attributes:
        sampler: The canonical sampler of its frames.
    """

    sampler: Sampler

    @abstractmethod
    def score(self, parameters: PyTree, setting: Setting, draws: Draws, memory: PyTree = None) -> Score:
        """Play one frame in the plainest way. This defines what is right."""

    @abstractmethod
    def fault(self, frames: int) -> str:
        """Say what went wrong in so many flagged frames, as the end of a message."""

    @property
    def network(self) -> Network:
        return self.sampler.network

    @property
    def memory(self) -> Memory | None:
        """What it carries from one frame of a chain to the next."""
        return None

    @property
    def allows_skipping(self) -> bool:
        """Whether every frame that ends in phase 1 has a score of zeros."""
        return False

    @property
    @abstractmethod
    def needs_random_bits(self) -> bool:
        """Whether it may read a frame's random bits, which are otherwise not drawn."""

    @property
    def reads_mean_snr(self) -> bool:
        return False

    @property
    def float_features(self) -> tuple[str, ...]:
        """The names of the real numbers in its score."""
        return ()

    @property
    def traits(self) -> Traits:
        return Traits()

    @property
    def user_functions(self) -> tuple[UserFunction, ...]:
        """The user's own code that it plays, apart from any law."""
        return ()

    def contents(self, name: str) -> dict[str, UserFunction | Policy]:
        """Return the parts that its name does not pin down, by the names of their fingerprints."""
        return {}

    def tuning(self, skips_frames: bool) -> Tuning:
        """Return its faster forms. `skips_frames` says that no frame which ends in phase 1 is played."""
        return Tuning(self.score, decoding_cost(self.network), size_of_decodes(self.network))

    def scorer(self, skips_frames: bool) -> Scorer:
        """Make what the engine plays."""
        law = self.network.information
        user_code = [*self.user_functions, *([law] if isinstance(law, UserFunction) else [])]
        tuning = self.tuning(skips_frames)
        largest = max([tuning.largest_array, *(each.trace.graph.largest_array for each in user_code)])
        scorer = Scorer(
            define=self.score,
            tuning=tuning._replace(largest_array=largest),
            centred=tuple(name not in self.traits.probabilities for name in self.float_features),
            parameters=tuple(each.parameters for each in self.user_functions),
            memory=self.memory,
            reweigh=partial(tilt, self.sampler) if self.sampler.importance else None,
            is_builtin=not user_code,
            is_pure=all(each.is_pure for each in user_code),
        )
        if not (isinstance(law, UserFunction) and law.parameters):
            return scorer

        def under_law(method: Callable[..., PyTree]) -> _UnderLaw:
            return _UnderLaw(self, method.__name__)

        shortcuts = [each._replace(play=under_law(each.play)) for each in tuning.shortcuts]
        return replace(
            scorer,
            define=under_law(self.score),
            tuning=scorer.tuning._replace(play=under_law(tuning.play), shortcuts=shortcuts),
            parameters=(*scorer.parameters, law.parameters),
            memory=scorer.memory and scorer.memory._replace(first=under_law(scorer.memory.first)),
        )

    def start(self, setting: Setting, draws: Draws) -> State:
        """Play phase 1."""
        return phase_one(self.network, setting, self.sampler.links.channel(self.network, setting, draws))

    def start_quickly(self, setting: Setting, draws: Draws) -> State:
        """Play phase 1 with the links materialized, or XLA would take their logarithms at each use."""
        network = self.network
        links = self.sampler.links
        if links.blocklength:  # the densities come after the logarithms
            return phase_one(network, setting, materialize(links.channel(network, setting, draws)))
        once = replace(network, information=lambda snr: materialize(network.information(snr)))
        return phase_one(network, setting, links.channel(once, setting, draws))


@dataclass(frozen=True)
class _UnderLaw:
    """A scheme's `method`, under the information law whose parameters come last among a kernel's."""

    scheme: Scheme
    method: str

    def __call__(self, parameters: PyTree, *frame: PyTree) -> PyTree:
        *own, of_law = parameters
        sampler = self.scheme.sampler
        law = cast(UserFunction, sampler.network.information).bound(of_law)
        scheme = replace(
            self.scheme, sampler=replace(sampler, network=replace(sampler.network, information=law))
        )
        return getattr(scheme, self.method)(tuple(own), *frame)
