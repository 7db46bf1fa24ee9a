"""Gymnasium environments in which the agent is the scheduler. They need the extra `gym`.

    gymnasium.make("omamrc_jax.gym:Omamrc-v0", scenario=scenario, eta=0.6)
    gymnasium.make_vec("omamrc_jax.gym:Omamrc-v0", num_envs=4096, scenario=scenario)

An episode is one frame, and an action is a node. The rewards of an episode add up to
decoded − η·α·rounds. A frame that ends in phase 1 is an episode of one step: any action will do, no
round is played, and the reward is M. `info` has the `rounds` so far, and the sources `decoded` and
their `bits`, so the throughput is Σ bits / Σ (M + α·rounds) over the episodes' last steps.
"""

from typing import Any

import jax
import numpy as np

try:
    import gymnasium
except ModuleNotFoundError:
    raise ModuleNotFoundError(
        'omamrc_jax.gym needs Gymnasium: install the extra, as pip install ".[gym]"'
    ) from None

from .._errors import InputError
from .._files import PathLike
from .._forks import is_forked
from .._model.knowledge import Knowledge
from .._scenario.scenario import Scenario
from ._episodes import Episodes
from ._subprocess import InSubprocess

__all__ = ["OmamrcEnv", "OmamrcVectorEnv"]


class _Node(gymnasium.spaces.Discrete):
    """A space that also samples under the booleans of `action_masks`, where Gymnasium asks for int8."""

    def sample(self, mask: Any = None, probability: Any = None) -> Any:
        return super().sample(None if mask is None else np.asarray(mask, np.int8), probability)


class _Nodes(gymnasium.spaces.MultiDiscrete):
    def sample(self, mask: Any = None, probability: Any = None) -> Any:
        return super().sample(None if mask is None else tuple(np.asarray(mask, np.int8)), probability)


def _make_episodes(*arguments: Any) -> Any:
    """Make the episodes, in a fresh process if this one was forked, as Gymnasium's async mode does."""
    return InSubprocess(Episodes, *arguments) if is_forked() else Episodes(*arguments)


def _spaces(episodes: Episodes) -> tuple[gymnasium.Space, gymnasium.spaces.Discrete]:
    boxes: Any = {
        name: gymnasium.spaces.Box(*bounds, np.float32) for name, bounds in episodes.bounds().items()
    }
    return gymnasium.spaces.Dict(boxes), _Node(episodes.masks().shape[1])


def _seed(generator: np.random.Generator) -> np.ndarray:
    return generator.integers(2**32, size=2, dtype=np.uint32)


def _first(tree: object) -> Any:
    return jax.tree.map(lambda leaf: leaf[0], tree)


class OmamrcEnv(gymnasium.Env):
    """An environment that plays one frame at a time.

    Args:
        scenario: A scenario or its file; by default the paper's network at 0 dB. Each episode takes one of
            its SNRs at random.
        eta: The price η of a slot in the reward. Set it near the normalized throughput that you expect.
        render_mode: Only None, as nothing is drawn.

    Raises:
        InputError: If the scenario has `channels`, `rate_choices`, `vary` or no rounds.

    Examples:
        >>> environment = OmamrcEnv(omamrc.Scenario(snr_db=100))
        >>> observation, info = environment.reset(seed=0)
        >>> environment.step(0)[1:3]  # phase 1 was enough
        (3.0, True)
    """

    def __init__(
        self, scenario: Scenario | PathLike | None = None, eta: float = 0.5, render_mode: None = None
    ) -> None:
        self._episodes = _make_episodes(scenario, eta, 1, False)
        self.observation_space, self.action_space = _spaces(self._episodes)

    def reset(
        self, *, seed: int | None = None, options: dict[str, Any] | None = None
    ) -> tuple[Any, dict[str, Any]]:
        """Start a new frame, and give its observation and its `info`."""
        super().reset(seed=seed)
        return _first(self._episodes.reset(_seed(self.np_random)))

    def step(self, action: Any) -> tuple[Any, float, bool, bool, dict[str, Any]]:
        """Let the node `action` transmit, and give what Gymnasium's `step` gives."""
        if np.shape(action) != ():
            raise InputError(f"action: expected one node, got the shape {np.shape(action)}")
        observation, reward, ended, info = _first(self._episodes.step(np.asarray(action)[None]))
        return observation, float(reward), bool(ended), False, info

    def action_masks(self) -> np.ndarray:
        """Mark the useful nodes, or all nodes where no decision is needed."""
        return self._episodes.masks()[0]

    @property
    def known(self) -> Knowledge:
        """The input of any strategy, with which one can be played through the environment."""
        return _first(self._episodes.known(is_forked()))


class OmamrcVectorEnv(gymnasium.vector.VectorEnv):
    """An environment that plays many frames in one compiled call. A step after an end starts anew.

    Args:
        num_envs: The number of frames.
        scenario: A scenario or its file; by default the paper's network at 0 dB. Each episode takes one of
            its SNRs at random.
        eta: The price η of a slot in the reward. Set it near the normalized throughput that you expect.
        render_mode: Only None, as nothing is drawn.

    Raises:
        InputError: If the scenario has `channels`, `rate_choices`, `vary` or no rounds.

    Examples:
        >>> OmamrcVectorEnv(8).reset(seed=0)[0]["direct"].shape
        (8, 6)
    """

    metadata = {"autoreset_mode": gymnasium.vector.AutoresetMode.NEXT_STEP, "render_modes": []}

    def __init__(
        self,
        num_envs: int = 1,
        scenario: Scenario | PathLike | None = None,
        eta: float = 0.5,
        render_mode: None = None,
    ) -> None:
        self.num_envs = num_envs
        self._episodes = _make_episodes(scenario, eta, num_envs, True)
        self.single_observation_space, self.single_action_space = _spaces(self._episodes)
        self.observation_space = gymnasium.vector.utils.batch_space(self.single_observation_space, num_envs)
        self.action_space = _Nodes(np.full(num_envs, self._episodes.masks().shape[1]))

    def _marked(self, info: dict[str, Any], which: object = True) -> dict[str, Any]:
        return info | {f"_{name}": np.full(self.num_envs, which) for name in info}

    def reset(
        self, *, seed: int | None = None, options: dict[str, Any] | None = None
    ) -> tuple[Any, dict[str, Any]]:
        """Start new frames. `options["reset_mask"]`, a boolean for each, restarts only those marked."""
        which = np.asarray((options or {}).get("reset_mask", np.ones(self.num_envs, bool)))
        if which.shape != (self.num_envs,) or which.dtype != bool:
            raise InputError(
                f"reset_mask: expected {self.num_envs} booleans, got {which.dtype} of shape {which.shape}"
            )
        super().reset(seed=seed)
        observation, info = self._episodes.reset(_seed(self.np_random), which)
        return observation, self._marked(info, which)

    def step(self, actions: object) -> tuple[Any, Any, Any, Any, dict[str, Any]]:
        """Let one node transmit in each frame, and give what Gymnasium's `step` gives."""
        observation, rewards, ended, info = self._episodes.step(np.asarray(actions))
        return observation, rewards, ended, np.zeros_like(ended), self._marked(info)

    def action_masks(self) -> np.ndarray:
        """Mark the useful nodes of each frame, or all nodes where no decision is needed."""
        return self._episodes.masks()

    @property
    def known(self) -> Knowledge:
        """The input of any strategy, with a first axis of frames for `jax.vmap(strategy)`."""
        return self._episodes.known(is_forked())


gymnasium.register("Omamrc-v0", f"{__name__}:OmamrcEnv", vector_entry_point=f"{__name__}:OmamrcVectorEnv")
