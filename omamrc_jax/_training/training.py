"""Training a scheduler, for one scenario or for networks of every kind."""

import warnings
from collections.abc import Sequence
from functools import partial
from typing import Any

import numpy as np

from .._assembly.assembler import assemble
from .._assembly.randomness import Randomness
from .._errors import InputError, SimulationWarning, parsed
from .._model.network import Network, Setting
from .._model.sampling.draws import Sampler
from .._results.columns import numbered
from .._runs.progress import progress_bar
from .._runs.simulation import simulate
from .._scenario import parsing
from .._scenario.links import self_links
from .._scenario.scenario import Scenario, as_data, check_is_single, under_strategy1
from .._schedulers.catalogue import POLICY
from .._schedulers.costs import LONGEST_HORIZON, can_score, horizon_for
from .._schedulers.policy import Foresight, Policy, untrained_weights
from .._schemes.limits import check_size
from .._xla import devices
from .learning import TrainingNetwork, iterations_for, learn

_PILOT_FRAMES = 20_000

# (M, L, T_max) of the random networks. The paper's own also gets a training of its own.
_SIZES = [
    *((2, 1, 3), (2, 2, 5), (2, 3, 2), (2, 4, 4), (3, 1, 5), (3, 2, 2), (3, 2, 4), (3, 4, 3)),
    *((4, 1, 2), (4, 2, 3), (4, 3, 5), (4, 4, 2), (5, 1, 4), (5, 3, 3), (5, 2, 5), (7, 4, 4)),
]
_PAPERS_SHARE = 0.33


def _setting(*parts: object) -> Setting:
    arrays: Any = [np.asarray(part, np.float32) for part in parts]
    return Setting(*arrays)


def _untrained(foresight: Foresight, trained_on: dict[str, Any], seed: int, effort: float) -> Policy:
    return Policy(
        untrained_weights(np.random.default_rng(seed)),
        foresight,
        trained_on | {"seed": seed, "effort": effort},
    )


def _fitted(policy: Policy, networks: Sequence[TrainingNetwork], progress: bool) -> Policy:
    seed = policy.trained_on["seed"]
    effort = policy.trained_on["effort"]
    with progress_bar(progress, "training", iterations_for(effort), unit=" iterations") as bar:
        for weights in learn(networks, policy, effort, seed):
            policy = Policy(weights, policy.foresight, policy.trained_on)
            bar.update()
    return policy


def _trust(randomness: Randomness) -> float | tuple[float, ...] | None:
    """Give the correlation of the power gain that the scheduler is told with the one that the round meets.

    It is one number, or one for each node if their direct links differ.
    """
    correlations = {"outdated": randomness.time_correlation, "noisy": randomness.csi_correlation}
    links = randomness.sampler.links
    if links.tells_truth:
        return None
    correlation = correlations.get(links.csi, 1.0)
    of_nodes = [row[-1] ** 2 for row in correlation] if isinstance(correlation, tuple) else [correlation**2]
    return tuple(of_nodes) if len(set(of_nodes)) > 1 else of_nodes[0]


@devices.own_settings()
def train(scenario: Scenario, *, effort: float | str = 1.0, progress: bool = True) -> Policy:
    """Fit a scheduler to one network, over its sweep of SNRs.

    Args:
        scenario: The network and its options. Its `strategies` are not used, and a protocol gets a warning.
        effort: Scales the time spent, which is a few minutes at 1.
        progress: Whether to show a progress bar.

    Returns:
        A strategy. Put it in `strategies`, or write it with `save_policy`.

    Raises:
        InputError: If the scenario has `channels` or `vary`, is too large, or leaves nothing to learn.

    Examples:
        >>> scenario = omamrc.Scenario(M=2, L=1, T_max=2, snr_db=0)
        >>> list(scenario.replace(strategies=[omamrc.train(scenario, effort=1e-4)]).strategies)
        ['policy']
    """
    check_is_single(scenario, "train")
    if scenario.channels is not None:
        raise InputError(
            "channels: training needs fresh frames without end; train on a fading law that fits them"
        )
    pilot = under_strategy1(scenario, "train").replace(frames=_PILOT_FRAMES, precision=None, details=False)
    assembly = assemble(pilot.replace(sampling="plain", max_outage=None))
    network = assembly.network
    foresight = Foresight(horizon_for(network), _trust(assembly.randomness))
    policy = _untrained(foresight, as_data(pilot), scenario.seed, parsed("effort", parsing.effort, effort))
    check_size(network, "a learned policy", POLICY)
    if not can_score(network):
        raise InputError("sources, relays, max_rounds: this network is too large to train on; use learned")
    if foresight.open_rounds(network.max_rounds) < 1 or network.nodes < 2:
        return policy  # every decision is Strategy 1's, which is then optimal

    # Strategy 1 gives each point its rates, and shows where scheduling matters.
    with warnings.catch_warnings(action="ignore", category=SimulationWarning):
        rows = simulate(pilot.replace(seed=scenario.seed ^ 1), progress=progress).rows
    settings = [
        _setting([row[column] for column in numbered(row, "rate_s")], alpha, mean_snr)
        for alpha, mean_snr, row in zip(*assembly.settings[1:3], rows, strict=True)
        if row["frames"] and row["mean_rounds"] > 0 and row["throughput"] > 0
    ]
    if not settings:
        raise InputError("snr_db: scheduling matters at no point of this sweep, so there is nothing to learn")
    training = TrainingNetwork(
        assembly.randomness, lambda generator: settings[generator.integers(len(settings))]
    )
    return _fitted(policy, [training], progress)


def _equal_links(network: Network, snr_db: Any) -> np.ndarray:
    return np.where(self_links(network.nodes, network.sources), 0, 10 ** (snr_db / 10))


def _random_setting(network: Network, generator: np.random.Generator) -> Setting:
    """Draw equal or unequal rates and links, at an SNR where the direct links often fail."""
    sources = network.sources
    uniform = generator.uniform
    rates = np.exp(uniform(np.log(0.5), np.log(3)) + generator.choice([0, 0.5]) * uniform(-1, 1, sources))
    links_db = generator.choice([0, uniform(0, 6), uniform(2, 8)]) * generator.normal(
        size=(network.nodes, network.relays + 1)
    )
    to_relays, from_relays = generator.choice([0, 1]) * uniform(-3, 9, 2)
    links_db[:, :-1] += to_relays
    links_db[sources:, -1] += from_relays
    threshold_db = 10 * np.log10(2 ** rates.mean() - 1)
    level_db = threshold_db + uniform(-7, 6) - (links_db.mean() + links_db[:sources, -1].mean()) / 2
    return _setting(
        rates, np.exp(uniform(np.log(0.2), np.log(1.2))), _equal_links(network, links_db + level_db)
    )


@devices.own_settings()
def train_for_any_network(*, effort: float | str = 1.0, seed: int = 0, progress: bool = True) -> Policy:
    """Fit one policy over random sizes, links, rates and α, as `learned` was."""
    paper = Network(3, 3, 3)

    def papers_setting(generator: np.random.Generator) -> Setting:
        return _setting(np.ones(3), 0.5, _equal_links(paper, generator.uniform(-7, 7)))

    networks = [TrainingNetwork(Randomness(Sampler(paper), seed), papers_setting, _PAPERS_SHARE)]
    for network in (Network(*size) for size in _SIZES):
        share = (1 - _PAPERS_SHARE) / len(_SIZES)
        networks.append(
            TrainingNetwork(Randomness(Sampler(network), seed), partial(_random_setting, network), share)
        )
    return _fitted(
        _untrained(Foresight(LONGEST_HORIZON), {}, seed, parsed("effort", parsing.effort, effort)),
        networks,
        progress,
    )
