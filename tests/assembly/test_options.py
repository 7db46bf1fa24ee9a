"""Every pair of options either is refused with its reason, or agrees with the literal reference.

The first cases reach every value of every option. `make test-full` adds those that complete the pairs.
"""

from collections import Counter
from itertools import combinations, product

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from literal import Frame
from scipy import stats
from support import SMALL, draws_of, own_numbers, run, then_exhaustive

import omamrc_jax as omamrc
from omamrc_jax._assembly.assembler import assemble
from omamrc_jax._model.frame import phase_one, play_frame
from omamrc_jax._model.information import Modulation
from omamrc_jax._model.sampling.importance import tilt

FRAMES, PLANNING_FRAMES = 200, 50


@omamrc.protocol
def through_every_tool(frame):
    state = frame.restart(snr=frame.snr, told=frame.told)
    for snr in frame.snr[1:]:
        known = state.known
        node = omamrc.strategy1(known.replace(holds=known.holds, direct=known.direct))
        state = omamrc.step(state, 99, when=jnp.array(False))
        state = omamrc.step(state, node, snr=snr[node], when=~state.done)
    return state.outcome()


@omamrc.protocol(memory=lambda frame: frame.state.decoded)
def with_a_memory(frame, _):
    outcome = through_every_tool(frame)
    return outcome, outcome.decoded


def sizes(*each):
    return {size: dict(zip(("sources", "relays", "max_rounds"), size, strict=True)) for size in each}


def named(key, *values):
    return {value: {key: value} for value in values}


OPTIONS = {
    "harq": named("harq", "joint", "single-user", "chase"),
    "fading": {
        "rayleigh": {},
        "rician": {"fading": "rician", "rician_k": 2},
        "nakagami": {"fading": "nakagami", "nakagami_m": 2},
        "rician table": {"fading": "rician", "rician_k": {"source_relay": 3, "relay_destination": 8}},
        "nakagami table": {
            "fading": "nakagami",
            "nakagami_m": {"source_destination": 0.6, "source_relay": 3},
        },
        "own": {"fading": lambda key, shape: 2 * jax.random.uniform(key, shape)},
    },
    "time_correlation": named("time_correlation", 1, 0.7, 0)
    | {"table": {"time_correlation": {"source_destination": 0}}},
    "csi": named("csi", "perfect", "outdated", "average")
    | {"noisy": {"csi": "noisy", "csi_correlation": 0.8}},
    "modulation": named("modulation", "gaussian", "16qam")
    | {"own": {"modulation": lambda snr: jnp.sqrt(snr)}},
    "blocklength": {
        "long": {},
        "short": {"blocklength": 20},
        "margin": {"blocklength": 200, "block_error": 0.1},
    },
    "shadowing_db": named("shadowing_db", 0, 4) | {"table": {"shadowing_db": {"source_destination": 5}}},
    "sampling": named("sampling", "plain", "importance"),
    "channels": {"drawn": {}, "frozen": {}, "each round": {}},
    "chain_length": {"frames": {}, "chains": {"chain_length": 2, "warm_up": 1}},
    "frame_correlation": named("frame_correlation", 0, 0.6)
    | {"table": {"frame_correlation": {"source_destination": 0.6}}},
    "details": named("details", False, True),
    "rate_choices": {
        "fixed": {},
        **{kind: {"rate_choices": "0.75,1.25", "adaptation": kind} for kind in ("common", "per-source")},
    },
    "strategies": named("strategies", "strategy1", "upper-bound", "lookahead", "learned")
    | {
        "own": {"strategies": [lambda known: known.best(known.direct)]},
        "protocol": {"strategies": [through_every_tool]},
    },
    "size": sizes((2, 0, 2), (2, 2, 0), (1, 2, 1), (2, 1, 4), (5, 1, 2)),
}
NOT_GAUSSIAN, CHANGING = ["nakagami", "nakagami table", "own"], [0.7, 0, "table"]
# As the manual names them.
EXCEPTIONS = [
    ({"harq": ["single-user", "chase"]}, {"strategies": ["lookahead", "learned"]}),
    ({"harq": ["chase"]}, {"blocklength": ["short"]}),
    ({"modulation": ["own"]}, {"blocklength": ["short", "margin"]}),
    ({"fading": NOT_GAUSSIAN}, {"time_correlation": [0.7]}),
    ({"details": [True]}, {"strategies": ["protocol"]}),
    (
        {"channels": ["frozen", "each round"]},
        {"fading": ["rician", "rician table", *NOT_GAUSSIAN], "time_correlation": CHANGING},
    ),
    ({"sampling": ["importance"]}, {"fading": ["own"], "time_correlation": CHANGING}),
    ({"sampling": ["importance"]}, {"csi": ["noisy"], "channels": ["frozen", "each round"]}),
    ({"sampling": ["importance"]}, {"chain_length": ["chains"]}),
    (
        {"frame_correlation": [0.6, "table"]},
        {
            "chain_length": ["frames"],
            "sampling": ["importance"],
            "fading": NOT_GAUSSIAN,
            "channels": ["frozen", "each round"],
        },
    ),
]


def values(options):
    return [(option, value) for option, own in options.items() for value in own]


REFUSED = {frozenset(pair) for sides in EXCEPTIONS for pair in product(*map(values, sides))}
PAIRS = [pair for pair in combinations(values(OPTIONS), 2) if pair[0][0] != pair[1][0]]


def allows(case, value):
    return not any(frozenset((value, other)) in REFUSED for other in case)


PROTOCOL = ("strategies", "protocol")


def covered(case):
    """The values and pairs in a case, also with the protocol that plays beside its scheme if it may."""
    parts = {frozenset(part) for size in (1, 2) for part in combinations(case, size)}
    if not allows(case, PROTOCOL):
        return parts
    return parts | {part | {PROTOCOL} for part in parts if "strategies" not in dict(part)}


def to_cover(parts):
    """Each of these values or pairs that may run, by itself and with a protocol."""
    allowed = [frozenset(part) for part in parts if frozenset(part) not in REFUSED and PROTOCOL not in part]
    hosts = [part for part in allowed if "strategies" not in dict(part) and allows(part, PROTOCOL)]
    return allowed + [part | {PROTOCOL} for part in hosts]


EVERY_VALUE, EVERY_PAIR = to_cover([value] for value in values(OPTIONS)), to_cover(PAIRS)


def covering_cases():
    """Greedily, until each pair that may run is in a case with no pair that may not."""

    def completed(case):
        """With a value for each further option, which brings as many new pairs as it can."""
        for option in generator.permutation([name for name in OPTIONS if name not in dict(case)]).tolist():
            allowed = [new for new in values({option: OPTIONS[option]}) if allows(case, new)]
            gains = [sum(weights[frozenset((new, old))] for old in case) for new in allowed]
            case = case | {allowed[np.argmax(gains + generator.random(len(gains)))]}
        if PROTOCOL in case:  # it plays beside a scheme, so the case needs one
            return (case - {PROTOCOL}) | {("strategies", "strategy1")}
        return case

    generator, cases, left = np.random.default_rng(0), [], EVERY_VALUE + EVERY_PAIR
    while left:
        weights, wanted = Counter(each - {PROTOCOL} for each in left), set(left)
        starts = [each for each in EVERY_VALUE if each in wanted] or left
        tries = [completed(starts[at]) for at in generator.integers(len(starts), size=8)]
        case = max(tries, key=lambda each: len(covered(each) & wanted))
        done = covered(case)
        left = [each for each in left if each not in done]
        cases.append({option: dict(case)[option] for option in OPTIONS})
    return cases


def reached(cases):
    return set().union(*(covered(case.items()) for case in cases))


CASES = covering_cases()
FIRST = next(count for count in range(len(CASES)) if reached(CASES[:count]).issuperset(EVERY_VALUE))


def test_the_cases_hold_every_pair_that_may_run_and_no_other():
    pairs = {frozenset(pair) for pair in PAIRS if PROTOCOL not in pair}
    assert pairs - reached(CASES) == pairs & REFUSED


def scenario_of(case):
    keys = {
        "sources": 2,
        "relays": 1,
        "max_rounds": 2,
        "strategies": "strategy1",
        "snr_db": 1,
        "frames": FRAMES,
    }
    for option, value in case.items():
        keys |= OPTIONS[option][value]
    nodes, receivers = keys["sources"] + keys["relays"], keys["relays"] + 1
    keys |= {"power_db": np.linspace(-1, 2, nodes), "rates": np.linspace(1.25, 0.75, keys["sources"])}
    if "rate_choices" in keys:
        keys["planning_frames"] = PLANNING_FRAMES
    if case.get("channels", "drawn") != "drawn":
        times = [keys["max_rounds"] + 1] * (case["channels"] == "each round")
        shape = ((FRAMES + PLANNING_FRAMES) * (3 if "warm_up" in keys else 2) // 2, *times, nodes, receivers)
        keys["channels"] = np.random.default_rng(1).exponential(2, shape)
    return omamrc.Scenario(**keys)


@pytest.mark.parametrize("pair", [pair for pair in PAIRS if frozenset(pair) in REFUSED], ids=str)
def test_the_few_pairs_that_cannot_run_are_refused_with_the_reason(pair):
    with pytest.raises(omamrc.InputError, match=f"^({pair[0][0]}|{pair[1][0]}): .{{30}}"):
        omamrc.simulate(scenario_of(dict(pair)))


def literal_frames(scenario, rates, draws):
    """The link rules of the manual, in NumPy."""
    rounds, is_chase = scenario.max_rounds, scenario.harq == "chase"
    alpha, unit = 1 if is_chase else 0.5, 10 ** ((1 + np.array(scenario.power_db)[:, None]) / 10)
    power = (
        1
        if scenario.channels is None
        else scenario.channels.array.reshape(-1, *draws.gains.shape[2:]).mean(0)
    )
    shade = 1 if draws.shadowing is None else np.exp(draws.shadowing[:, None])
    snr = np.broadcast_to(draws.gains * unit * shade, (FRAMES, rounds + 1, *draws.gains.shape[2:]))
    told = {
        "perfect": lambda: snr[:, 1:],
        "outdated": lambda: snr[:, :-1],
        "noisy": lambda: (draws.estimates[..., None] * unit * shade)[:, :rounds],
        "average": lambda: np.broadcast_to(unit * power, snr[:, 1:].shape),
    }[scenario.csi]()[..., -1]
    alphabet = None if callable(scenario.modulation) else Modulation(scenario.modulation)

    def deviation(snr):
        return np.sqrt(np.asarray(alphabet.dispersion(jnp.float32(snr))) / scenario.blocklength)

    def bits(snr):
        plain = np.asarray(alphabet(jnp.float32(snr))) if alphabet else np.sqrt(snr)
        return np.maximum(plain - deviation(snr) * stats.norm.isf(0.1), 0) if scenario.block_error else plain

    if is_chase:  # the reference adds Gaussian SNRs, so it gets the rates of the same thresholds
        grid = np.linspace(0, 10, 10**6)
        rates = [np.log2(1 + grid[np.argmax(bits(grid) >= rate)]) for rate in rates]
    information, told = (np.log2(1 + each) if is_chase else bits(each) for each in (snr, told))
    if draws.packet_noise is not None:
        shares = np.r_[1, [alpha] * rounds][:, None, None]
        information = np.maximum(information - deviation(snr) * draws.packet_noise / np.sqrt(shares), 0)
    return [
        Frame.start(information[at], rates, alpha, rounds, scenario.harq, draws.source_draws[at], told[at])
        for at in range(FRAMES)
    ]


def assert_as_the_literal_reference(case, row):
    scenario = scenario_of(case)
    assembly, draws = assemble(scenario), draws_of(scenario)
    rates = [row[f"rate_s{source + 1}"] for source in range(scenario.sources)]
    setting = jax.tree.map(lambda part: part[0], assembly.settings)._replace(rates=np.float32(rates))
    network, sampler, weights = assembly.network, assembly.randomness.sampler, np.ones(FRAMES)
    if case["sampling"] == "importance":
        draws, logs = jax.device_get(jax.jit(jax.vmap(lambda own: tilt(sampler, setting, own)))(draws))
        weights = np.exp(logs.astype(float))
    frames = literal_frames(scenario, rates, draws)

    def nodes(draws):
        start = phase_one(network, setting, sampler.links.channel(network, setting, draws))
        [scheme] = assembly.schemes.values()
        return play_frame(start, scheme.choice(start)).nodes

    if case["strategies"] in ("upper-bound", "learned"):  # no rule gives their very nodes
        finals = list(frames)
        for at, own in enumerate(jax.jit(jax.vmap(nodes))(draws).tolist()):
            while not finals[at].has_ended:
                finals[at] = finals[at].transmit(own[len(finals[at].sent)])
            assert case["strategies"] == "learned" or finals[at] in frames[at].optimal_endings()
    else:
        rule = "strategy2" if case["strategies"] == "own" else case["strategies"]
        finals = [frame.play(rule)[-1] for frame in frames]

    measures = {"mean_rounds": lambda end: len(end.sent), "common_outage": lambda end: bool(end.missing)}
    measures |= {f"outage_s{s + 1}": lambda end, s=s: s in end.missing for s in range(scenario.sources)}
    if scenario.details:
        measures["sends_s1"] = lambda end: sum(node == 0 for node, _ in end.sent)
        row["sends_s1"] -= 1
    expected = {name: np.mean(weights * list(map(measure, finals))) for name, measure in measures.items()}
    # Weights can overshoot.
    expected = {
        name: min(mean, 1 if "outage" in name else scenario.max_rounds) for name, mean in expected.items()
    }
    assert {name: row[name] for name in measures} == pytest.approx(expected, rel=1e-4)
    assert 0 < row["outage_s1"] < 1 or 0 < row["mean_rounds"] < scenario.max_rounds  # the frames differ


@pytest.mark.slow
@pytest.mark.filterwarnings("error:.*(loses|differs)", "ignore:.*importance weights")
@pytest.mark.parametrize(
    "case", then_exhaustive(CASES, FIRST), ids=lambda case: ",".join(map(str, case.values()))
)
def test_a_scheme_agrees_with_the_literal_reference_and_a_protocol_with_strategy_1(cpu_program, case):
    scenario, has_chains = scenario_of(case), case["chain_length"] == "chains"
    schemes = dict(scenario.strategies)
    if allows(case.items(), PROTOCOL):
        schemes |= {"strategy1": "strategy1", "protocol": with_a_memory if has_chains else through_every_tool}
    rows = {row["strategy"]: row for row in omamrc.simulate(scenario.replace(strategies=schemes)).rows}
    assert_as_the_literal_reference(case, dict(rows[next(iter(schemes))]))
    if ours := rows.get("protocol"):
        # A memory might hold a rare event for longer, so it widens the intervals.
        ends = [column for column in ours if has_chains and column.endswith(("_low", "_high"))]
        assert own_numbers(ours, "strategy", *ends) == own_numbers(rows["strategy1"], "strategy", *ends)


@pytest.mark.parametrize(
    "keys",
    [{}, {"channels": np.random.default_rng(2).exponential(size=(3001, 4, 3))}],
    ids=["drawn", "given"],
)
@pytest.mark.slow
def test_noisy_csi_is_perfect_at_a_correlation_of_1_and_worse_below(keys):
    perfect, exact, noisy = (
        run(**SMALL | keys | more, snr_db=0).rows[0]
        for more in ({}, *({"csi": "noisy", "csi_correlation": c} for c in (1, 0.5)))
    )
    assert exact == perfect and noisy["throughput_high"] < perfect["throughput_low"]


def test_each_round_has_its_own_noisy_estimate():
    draws = draws_of(omamrc.Scenario(**SMALL, csi="noisy", csi_correlation=0))
    assert (
        abs(np.corrcoef(draws.estimates[:, 0].ravel(), draws.estimates[:, 1].ravel())[0, 1])
        < 4.5 / 12_004**0.5
    )
