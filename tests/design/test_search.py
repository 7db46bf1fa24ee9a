"""The search over any numbers, against closed forms and grids."""

import math
import re
import signal
import subprocess
import sys
import time

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import optimize, special, stats
from support import (
    ONE_LINK,
    ROOT,
    SIGMAS,
    assert_covers,
    command,
    environment,
    exhaustive,
    in_process,
    posix_only,
    then_exhaustive,
)

import omamrc_jax as omamrc
from omamrc_jax._design.search import verdict
from omamrc_jax._model.sampling.draws import Stream
from omamrc_jax._runs.counting import Counting

pytestmark = [
    pytest.mark.usefixtures("as_users_run"),
    pytest.mark.filterwarnings("error::omamrc_jax.SimulationWarning"),
    pytest.mark.filterwarnings("error::RuntimeWarning"),
]
slow = pytest.mark.slow
LINK = omamrc.Scenario(**ONE_LINK, snr_db=10)
RATES = {"rates": (0.01, 8)}
SIX_DB = np.array([0, 3, 6, 10, 15, 20])


def outage(rate, snr=10):
    return -np.expm1(-(2.0 ** np.asarray(rate) - 1) / snr)


def throughput(rate, snr=10):
    return np.asarray(rate) * (1 - outage(rate, snr))


def best_rate(snr=10, limit=None):
    rate = special.lambertw(snr).real / np.log(2)
    return rate if limit is None else np.minimum(rate, np.log2(1 - snr * np.log1p(-limit)))


def designed(scenario, over, **options):
    reports = []
    best = omamrc.optimize(scenario, over, report=reports.append, **options)
    assert reports[0].scenario is best
    return reports[0]


def estimate_in(row, column):
    return pytest.approx([row[column + end] for end in ("", "_low", "_high")], rel=1e-6)


# Quality


def test_the_best_rate_of_one_link_is_lamberts():
    report = designed(LINK, RATES)
    assert throughput(report.scenario.rates[0]) >= 0.995 * throughput(best_rate())
    assert report.notes == ()
    # The report is what `simulate` gives, before and after.
    assert list(report.before) == estimate_in(omamrc.simulate(LINK).rows[0], "throughput")
    assert list(report.after) == estimate_in(omamrc.simulate(report.scenario).rows[0], "throughput")


@pytest.mark.parametrize(
    ("limit", "seed"),
    [(0.1, 0), *(pytest.param(limit, 1, marks=slow) for limit in (0.01, 0.001))]
    + exhaustive([(0.01, seed) for seed in range(2, 12)]),
)
def test_the_best_rate_under_an_outage_limit(limit, seed):
    report = designed(LINK.replace(seed=seed), RATES, limits={"outage_s1": limit})
    [rate], [limited] = report.scenario.rates, report.limits
    assert outage(rate) <= limit and limited.after.high <= limit
    assert throughput(rate) >= 0.97 * throughput(best_rate(limit=limit))


@slow
@pytest.mark.parametrize("seed", then_exhaustive([3, 1, 0, 2, 4, 5], 2))
def test_a_limit_too_rare_for_the_frames_costs_only_its_margin_and_is_warned_of(seed):
    scenario = LINK.replace(snr_db=40, rates=0.2, seed=seed)
    with pytest.warns(omamrc.SimulationWarning, match="Raise effort, or for a rare outage use sampling"):
        report = designed(scenario, RATES, limits={"outage_s1": 1e-4}, effort=0.25)
    error = (1e-4 * report.frames) ** -0.5  # of the outage, as a share of it
    assert (1 - 2 * SIGMAS * error) * 1e-4 <= outage(report.scenario.rates[0], 1e4) <= 1e-4


@omamrc.protocol
def sharing(frame, share):
    state = frame.restart(snr=frame.snr * jnp.array([share, 1 - share])[:, None])
    return state.outcome(first_is_lost=~state.decoded[0])


SHARING = omamrc.Scenario(
    **ONE_LINK | {"sources": 2, "strategies": [sharing]}, snr_db=15, links={"source_destination": [0, -6]}
)
A, B = 10**1.5, 10**0.9


def outages(share):
    return outage(1, np.array([A * share, B * (1 - share)]))


@slow
def test_two_sources_share_one_power():
    def common(share):
        return 1 - (1 - outages(share)).prod()

    over = {"parameters.share": (0, 1)}
    report = designed(SHARING, over, minimize="common_outage")
    assert common(report.values["parameters.share"]) <= 1.005 * common(B**0.5 / (A**0.5 + B**0.5))
    assert report.gain.low > 0 and report.given.parameters == {"share": 0.5}

    fair = designed(SHARING, over, minimize=lambda row: max(row["outage_s1"], row["outage_s2"]))
    assert outages(fair.scenario.parameters["share"]).max() <= 1.005 * outages(B / (A + B)).max()

    extra = designed(SHARING, over, minimize="outage_s2", limits={"first_is_lost": 0.05})
    first, second = outages(extra.scenario.parameters["share"])
    assert first <= 0.05 and second <= 1.03 * outages(-1 / (A * np.log(0.95)))[1]


@slow
def test_a_limit_on_the_numbers_themselves_needs_no_margin():
    def power(row):
        return 10 ** (row["power_db.1"] / 10) + 10 ** (row["power_db.2"] / 10)

    over = {"power_db.1": (-15, 0), "power_db.2": (-15, 0)}
    scenario = SHARING.replace(strategies="strategy2")
    best = omamrc.optimize(scenario, over, minimize="common_outage", limits={power: 1}, report=None)
    powers = 10 ** (np.array(best.power_db) / 10)
    assert 0.998 <= powers.sum() <= 1
    assert powers[0] == pytest.approx(B**0.5 / (A**0.5 + B**0.5), abs=0.02)


@slow
@pytest.mark.parametrize(
    ("limit", "share", "seed"),
    then_exhaustive(
        [(limit, share, seed) for seed in range(4) for limit, share in ((None, 0.99), (0.02, 0.97))], 2
    ),
)
def test_six_rates(limit, share, seed):
    snr = 10 ** (SIX_DB / 10)
    scenario = LINK.replace(sources=6, snr_db=0, power_db=SIX_DB, seed=seed)
    over = {f"rates.{source}": (0.005, 8) for source in range(1, 7)}
    limits = limit and {f"outage_s{source}": limit for source in range(1, 7)}
    rates = omamrc.optimize(scenario, over, limits=limits, report=None).rates
    assert throughput(rates, snr).sum() >= share * throughput(best_rate(snr, limit), snr).sum()
    assert outage(rates, snr).max() <= (limit or 1)


@slow
@pytest.mark.parametrize("sources", [2, 3])  # all combinations, and too many for that
def test_choices_under_limits(sources):
    snr, offered = 10 ** (SIX_DB[-sources:] / 10), np.arange(1, 31)[:, None] / 10
    scenario = LINK.replace(sources=sources, snr_db=0, power_db=SIX_DB[-sources:])
    numbers = range(1, sources + 1)
    over = {f"rates.{source}": "0.1:0.1:3" for source in numbers}
    best = omamrc.optimize(scenario, over, limits={f"outage_s{at}": 0.02 for at in numbers}, report=None)
    assert best.rates == pytest.approx((offered * (outage(offered, snr) <= 0.02)).max(axis=0))


@pytest.mark.parametrize("seed", then_exhaustive(list(range(8))))
def test_a_narrow_peak_beats_a_broad_one(seed):
    def peaks(row):
        return math.exp(-((row["alpha"] - 2) ** 2) / 8) + 1.05 * math.exp(-((row["alpha"] - 8) ** 2) / 0.18)

    report = designed(LINK.replace(seed=seed), {"alpha": (0.1, 10)}, maximize=peaks, effort=0.01)
    assert report.after.value >= 0.995 * peaks({"alpha": 8})


def test_a_range_and_choices_together():
    report = designed(LINK, {"rates": "0.1..8", "snr_gap_db": (3, 0.3, 1)}, effort=0.25)
    snr = 10**0.97
    assert report.scenario.snr_gap_db == 0.3
    assert throughput(report.scenario.rates[0], snr) >= 0.995 * throughput(best_rate(snr), snr)
    assert report.notes == (
        "snr_gap_db lies at the lower end of its choices, so a better design may lie beyond.",
    )


@pytest.mark.parametrize("limit", [0.1, 0.632])  # the second needs 0 dB, of which no share can be taken
def test_the_least_snr_that_keeps_a_limit(limit):
    over = {"snr_db": (-10, 40)}
    report = designed(LINK.replace(snr_db="0,5"), over, minimize="snr_db", limits=f"outage_s1={limit}")
    assert 1 <= 10 ** (report.scenario.snr_db[0] / 10) * -np.log1p(-limit) <= 1.03
    assert report.before.value == 15 and "no one value of snr_db" in str(report)


@omamrc.protocol
def with_slots(frame, first=1.0):
    state = frame.restart(lengths=jnp.full(3, first))
    for _ in range(frame.max_rounds):
        state = omamrc.step(state, omamrc.strategy1(state.known))
    return state.outcome()


@slow
def test_rates_and_first_slots_match_a_fine_grid():
    scenario = omamrc.load_scenario(ROOT / "examples" / "asymmetric.toml", snr_db=5, strategies=[with_slots])
    best = omamrc.optimize(scenario, {"rates": (0.5, 6), "parameters.first": (0.25, 1.5)}, report=None)
    grid = {"rates": "0.5:0.1:6", "parameters.first": "0.25:0.05:1.5"}
    rows = omamrc.simulate(scenario.replace(vary=grid, frames=2e4)).rows
    leaders = sorted(rows, key=lambda row: -row["throughput"])[:12]
    cases = [{name: row[name] for name in grid} for row in leaders]
    cases.append({"rates": best.rates, "parameters.first": best.parameters["first"]})
    *theirs, ours = omamrc.simulate(scenario.replace(vary={"case": cases}, seed=1)).rows
    # On shared draws, these differ by less than one of their intervals reaches.
    assert ours["throughput_high"] >= max(row["throughput"] for row in theirs)


# With the other features


def squared(key, shape):
    return omamrc.rayleigh(key, shape) ** 2


@slow
@pytest.mark.parametrize(
    ("keys", "law"),
    [
        ({"fading": "rician", "rician_k": 3}, lambda x: stats.ncx2.cdf(8 * x, 2, 6)),
        ({"fading": "nakagami", "nakagami_m": 2}, lambda x: special.gammainc(2, 2 * x)),
        ({"fading": squared}, lambda x: -np.expm1(-(x**0.5))),
        ({"chain_length": 100, "frame_correlation": 0.9}, lambda x: -np.expm1(-x)),
        ({"precision": 0.1}, lambda x: -np.expm1(-x)),
    ],
    ids=["rician", "nakagami", "own law", "chains", "precision"],
)
def test_other_fading(keys, law):
    [rate] = omamrc.optimize(LINK.replace(**keys), RATES, limits={"outage_s1": 0.1}, report=None).rates
    most = np.log2(1 + 10 * optimize.brentq(lambda x: law(x) - 0.1, 0, 9))
    assert 0.97 * most <= rate <= most


@slow
def test_a_rare_outage_needs_importance_sampling_and_gets_it():
    scenario, limits = LINK.replace(snr_db=100), {"outage_s1": 1e-9}
    with pytest.raises(omamrc.InputError, match="could be shown to be allowed.*sampling = importance"):
        omamrc.optimize(scenario, RATES, limits=limits, effort=0.05)
    [rate] = omamrc.optimize(scenario.replace(sampling="importance"), RATES, limits=limits, report=None).rates
    assert 0.97 * best_rate(1e10, 1e-9) <= rate <= best_rate(1e10, 1e-9)


@omamrc.protocol(memory=0)
def queueing(frame, queue, arrival=0.1):
    is_sent = (queue > 0) & frame.state.decoded[0]
    queue = queue - is_sent + jax.random.bernoulli(frame.key, arrival)
    return frame.state.outcome(queue=queue, sent=is_sent), queue


QUEUE = LINK.replace(strategies=[queueing], snr_db=0, chain_length=400, warm_up=400, frames=2e5)


@slow
def test_the_most_arrivals_that_keep_a_queue_short():
    report = designed(QUEUE, {"parameters.arrival": (0.01, 0.9)}, maximize="sent", limits={"queue": 1})
    most = optimize.brentq(lambda x: x * (1 - x) / (np.exp(-1) - x) - 1, 0, 0.36)
    assert 0.97 * most <= report.scenario.parameters["arrival"] <= most
    assert report.given.parameters == {"arrival": 0.1} and "unsettled" in report.notes[-1]


@slow
def test_an_overloaded_queue_does_not_win_in_silence():
    over = {"parameters.arrival": [0.1, 0.2, 0.8]}
    with pytest.warns(omamrc.SimulationWarning, match="seemed better were left out.*= 0.8.*unsettled"):
        assert designed(QUEUE, over, maximize="queue").values == {"parameters.arrival": 0.2}
    with pytest.raises(omamrc.InputError, match="no candidate can be trusted.*unsettled.*Raise warm_up"):
        omamrc.optimize(QUEUE, {"parameters.arrival": [0.7, 0.8]}, maximize="queue")


@slow
def test_the_report_gets_samples_that_the_search_never_saw():
    gains = np.random.default_rng(0).exponential(size=(200_000, 1, 1))
    report = designed(LINK.replace(channels=gains), RATES)
    [rate] = report.scenario.rates
    assert report.frames == 100_000 and throughput(rate) >= 0.995 * throughput(best_rate())
    assert report.after.value == pytest.approx(rate * np.mean(10 * gains[:100_000] >= 2**rate - 1), rel=1e-4)
    # Only the half of the search is strong, so the limit holds there alone.
    gains[:100_000] /= 2
    with (
        pytest.warns(omamrc.SimulationWarning, match="not independent"),
        pytest.raises(omamrc.InputError, match="outage_s1 must be at most 0.1, and is 0.1[5-9]"),
    ):
        omamrc.simulate(LINK.replace(channels=gains))
        omamrc.optimize(LINK.replace(channels=gains), {"rates": (0.9, 2)}, limits={"outage_s1": 0.1})


@slow
def test_each_candidate_gets_its_own_adapted_rates():
    scenario = LINK.replace(rate_choices="0.5:0.5:4")
    report = designed(scenario, {"power_db": [-10, 3]})
    assert abs(report.after.value - throughput(3, 10**1.3)) <= SIGMAS * (
        report.after.high - report.after.value
    )
    with pytest.raises(omamrc.InputError, match="rates would have no effect"):
        omamrc.optimize(scenario, RATES)


@slow
def test_a_shortfall_keeps_its_baseline_and_other_strategies_keep_their_parameters():
    scenario = SHARING.replace(strategies=["strategy2", sharing], parameters={"share": 0.5})
    over = {"rates": [1, 2, 3]}
    report = designed(scenario, over, maximize="shortfall", strategy="sharing")
    rows = omamrc.simulate(scenario.replace(vary=over)).select(strategy="sharing").rows
    assert list(report.after) == estimate_in(max(rows, key=lambda row: row["shortfall"]), "shortfall")
    best = omamrc.optimize(scenario, over, strategy="strategy2", report=None)
    assert best == scenario.replace(rates=3)


@slow
def test_before_has_the_default_of_the_strategy_that_is_designed_for():
    def other(frame, share=0.9):
        return sharing(frame, share)

    def ours(frame, share=0.3):
        return sharing(frame, share)

    scenario = SHARING.replace(strategies=list(map(omamrc.protocol, (other, ours))), frames=1e5)
    report = designed(scenario, {"parameters.share": [0.1, 0.4]}, strategy="ours", effort=0.05)
    assert report.given_values == {"parameters.share": 0.3}
    assert list(report.before) == estimate_in(omamrc.simulate(scenario).rows[1], "throughput")


@slow
def test_a_parameter_is_compiled_once_or_else_the_user_is_told(compilations):
    def counting(frame, share):
        calls.append(share)
        return sharing(frame, share)

    calls, over = [], {"parameters.share": (0, 1)}
    report = designed(SHARING.replace(strategies=[omamrc.protocol(counting)]), over, effort=0.1)
    assert len(report.candidates) > 50 and len(calls) < 10 and len(compilations) < 30
    baking = omamrc.protocol(lambda frame, share: sharing(frame, math.sqrt(share)))
    with pytest.raises(omamrc.SimulationWarning, match="each value of parameters.share is compiled anew"):
        omamrc.optimize(SHARING.replace(strategies=[baking]), over)


# Honesty


def test_the_search_and_the_report_have_their_own_frames(monkeypatch):
    def noting(self, record, assembler, as_long_as, stream, *others):
        streams.append(stream)
        build(self, record, assembler, as_long_as, stream, *others)

    streams, build = [], Counting.__init__
    monkeypatch.setattr(Counting, "__init__", noting)
    designed(LINK, RATES, effort=0.05)
    assert set(streams[:-2]) == {Stream.DESIGN} and streams[-2:] == [Stream.REPORT] * 2


def test_the_same_seed_gives_the_same_design():
    found = [designed(LINK.replace(seed=seed, frames=1e4), RATES, effort=0.05) for seed in (3, 3, 4)]
    assert found[0] == found[1] and found[0].values != found[2].values


@slow
@pytest.mark.parametrize(
    "keys",
    then_exhaustive(
        [{"chain_length": 64, "frame_correlation": 0.95}, {}, {"sampling": "importance", "snr_db": 40}]
    ),
)
def test_the_paired_gain_is_honest_and_narrow(keys):
    scenario = LINK.replace(frames=1e4, **keys)
    [snr] = 10 ** (np.array(scenario.snr_db) / 10)
    reports = [
        designed(scenario.replace(seed=seed), {"rates": [0.98]}, minimize="outage_s1", effort=0.01)
        for seed in range(120)
    ]
    truth = outage(1, snr) - outage(0.98, snr)
    assert_covers([each.gain.low <= truth <= each.gain.high for each in reports])
    assert reports[0].gain.high - reports[0].gain.low < 0.7 * (reports[0].after.high - reports[0].after.low)


def test_a_limit_that_held_by_luck_sends_the_report_to_the_next_choice(monkeypatch):
    def unlucky(self, place):
        found = course(self, place)
        if place == (2,):
            found.trial.estimates[1] += 0.2
        return found

    over, limits, course = {"rates": [0.25, 0.5, 1.5, 3]}, {"outage_s1": 0.2}, verdict._FreshFrames.course
    assert designed(LINK, over, limits=limits, effort=0.05).values == {"rates": 1.5}
    monkeypatch.setattr(verdict._FreshFrames, "course", unlucky)
    with pytest.warns(omamrc.SimulationWarning, match="With rates = 1.5, throughput would be about 1.2"):
        report = designed(LINK, over, limits=limits, effort=0.05)
    assert report.values == {"rates": 0.5} and "choice 2 of the search" in str(report)


def test_the_limit_that_fails_is_named():
    limits = {"common_outage": 0.9, "outage_s1": 0.001}
    with pytest.raises(
        omamrc.InputError, match="no candidate is allowed.*rates = 1, where outage_s1 must"
    ) as error:
        omamrc.optimize(LINK, {"rates": (1, 3)}, limits=limits, effort=0.05)
    assert "common_outage" not in str(error.value)


def test_an_objective_that_is_not_finite_does_not_win():
    def endless(row):
        return math.inf if row["rates"] > 2 else row["throughput"]

    report = designed(LINK, {"rates": [0.5, 1.5, 2.5]}, maximize=endless, effort=0.05)
    assert report.values == {"rates": 1.5} and "1 not finite" in report.notes[-1]
    with pytest.raises(omamrc.InputError, match="endless has no finite value"):
        omamrc.optimize(LINK, {"rates": (3, 4)}, maximize=endless, effort=0.05)


@slow
def test_a_protocol_that_fails_at_some_values_loses_only_those():
    @omamrc.protocol
    def fragile(frame, share):
        return frame.state.outcome(root=jnp.sqrt(share))

    report = designed(
        LINK.replace(strategies=[fragile]), {"parameters.share": [-1.0, 4.0, 1.0]}, maximize="root"
    )
    assert report.after.value == 2 and re.search(r"1 failed.*root: is NaN.*share = -1", report.notes[-1])


@pytest.mark.parametrize(("ends", "side"), [((0.5, 2), "upper"), ((3, 5), "lower")])
def test_the_end_of_a_range_is_pointed_out(ends, side):
    report = designed(LINK, {"rates": ends}, effort=0.05)
    assert report.scenario.rates == (ends[side == "upper"],)
    assert f"rates lies at the {side} end of its range" in str(report)


def test_the_design_given_stands_only_if_it_is_on_offer():
    given = LINK.replace(rates=2.5)
    report = designed(given, {"rates": [1, 2.5]}, effort=0.05)
    assert report.scenario is given and report.gain == (0, 0, 0) and "the one given stands" in str(report)
    report = designed(given, {"rates": [1, 5]}, effort=0.05)
    assert report.scenario.rates == (1,) and report.gain.high < 0 and "given is better" in str(report)


def test_an_objective_that_the_frames_cannot_see_gets_a_warning():
    with pytest.warns(omamrc.SimulationWarning, match="may have missed the best design"):
        omamrc.optimize(LINK.replace(snr_db=100), RATES, minimize="outage_s1", effort=0.01, report=None)


@pytest.mark.parametrize(
    ("over", "options", "message"),
    [
        ({"rtaes": (1, 2)}, {}, "over: rtaes: unknown key.*did you mean rates"),
        ({"rates.2": (1, 2)}, {}, "there is no part 2"),
        ({"parameters.share": (0, 1)}, {}, "none of your functions has an argument named share"),
        ({"rates": (2, 1)}, {}, "the range 2..1 is empty"),
        ({"rates": "1..1"}, {}, "the range 1..1 is empty"),
        ({"rates": "1..2..3"}, {}, "expected a range"),
        ({"rates": (1, math.inf)}, {}, "finite ends"),
        ({"rates": (math.nan, 1)}, {}, "NaN"),
        ({"rates": (0, 1)}, {}, "at rates = 0: rates: must be positive"),
        ({"rates": [1, -1]}, {}, "at rates = -1"),
        ({"rates": []}, {}, "is empty"),
        ({"max_rounds": (0, 3)}, {}, "takes whole numbers, so give choices, such as 0:3"),
        ({"seed": [1, 2]}, {}, "seed says how a design is measured"),
        ({"case": [{"frames": 10}]}, {}, "frames says how a design is measured"),
        ({"strategies": "strategy1"}, {}, "a design is for one strategy"),
        ({"rates": (1, 2), "R": [1]}, {}, "the same key"),
        ({}, {}, "got 0"),
        ({f"parameters.a{at}": (0, 1) for at in range(13)}, {}, "the limit of 12, got 13"),
        ("alpha", {}, "needs a range or choices"),
        ("power_db", {"minimize": "common_outage"}, "raises only the throughput"),
        ("power_db", {"limits": {"outage_s1": 0.1}}, "raises only the throughput"),
        (RATES, {"min_distance": 1}, "min_distance: only applies"),
        (RATES, {"maximize": "throughput", "minimize": "mean_rounds"}, "give only one"),
        (RATES, {"maximize": "thruput"}, "did you mean throughput"),
        (RATES, {"maximize": "status"}, "unknown name 'status'"),
        (RATES, {"maximize": 3}, "expected a column or a function"),
        (RATES, {"minimize": "energy_per_bit"}, "needs details"),
        (RATES, {"minimize": "shortfall"}, "needs a second strategy"),
        (RATES, {"maximize": lambda row: row["outage_s2"]}, "no row has outage_s2"),
        (RATES, {"maximize": lambda row: row["throughput_low"]}, "an end of an interval"),
        (RATES, {"limits": {"outage_s2": 0.1}}, "limits: unknown name 'outage_s2'"),
        (RATES, {"limits": {"outage_s1": (0.2, 0.1)}}, "the least value comes first"),
        (RATES, {"limits": {"outage_s1": None}}, "needs a finite end"),
        (RATES, {"limits": {"outage_s1": (0, 1, 2)}}, r"\(least, greatest\)"),
        (RATES, {"limits": "outage_s1"}, "expected column=greatest"),
    ],
)
def test_bad_input_is_refused_before_the_search(monkeypatch, over, options, message):
    monkeypatch.setattr("omamrc_jax._design.optimization.Search", None)
    with pytest.raises(omamrc.InputError, match=message):
        omamrc.optimize(LINK, over, **options)


def test_a_grid_or_several_snrs_are_refused():
    for keys, message in (({"vary": "alpha=1,2"}, "vary: "), ({"snr_db": "0,1"}, "a design is for one SNR")):
        with pytest.raises(omamrc.InputError, match=message):
            omamrc.optimize(LINK.replace(**keys), RATES)


def test_a_number_that_the_scenario_would_not_use_is_refused():
    with pytest.raises(omamrc.InputError, match="alpha would have no effect"):
        omamrc.optimize(LINK.replace(harq="chase"), {"alpha": (0.1, 1)})


# The figure and the command


def test_the_figure_marks_the_allowed_candidates():
    over = {"rates": [0.5, 1, 2, 3], "power_db": {"weak": -3, "strong": 0}}
    report = designed(LINK.replace(rates=3), over, limits={"outage_s1": 0.15}, effort=0.05)
    by_rate, by_power = omamrc.plot(report).axes
    allowed, breaking, best = by_rate.lines
    assert sorted(allowed.get_xdata()) == [0.5, 0.5, 1] and len(breaking.get_xdata()) == 5
    assert best.get_xydata().tolist() == [[1, report.after.value]]
    assert max(allowed.get_ydata()) == pytest.approx(throughput(1), abs=SIGMAS * 0.3 / 1600**0.5)
    assert [label.get_text() for label in by_power.get_xticklabels()] == ["weak", "strong"]
    with pytest.raises(omamrc.InputError, match="ax: holds the candidates against one number"):
        omamrc.plot(report, ax=by_rate)


FLAGS = "-M 1 -L 0 --max-rounds 0 --snr-db 10 --strategies strategy2"


def test_flags_give_the_design_that_python_gives(tmp_path):
    goals = "--over rates=0.01..8 --over power_db=-1,0 --maximize normalized-throughput"
    goals += " --limit outage_s1=0.3 --limit throughput=1.. --effort 0.05"
    done = in_process(f"optimize {FLAGS} {goals} --out best.toml --out best.png", tmp_path)
    report = designed(
        LINK,
        RATES | {"power_db": [-1, 0]},
        maximize="normalized_throughput",
        limits={"outage_s1": 0.3, "throughput": (1, None)},
        effort=0.05,
    )
    assert done.returncode == 0 and done.stdout.startswith(str(report))
    assert omamrc.load_scenario(tmp_path / "best.toml") == report.scenario
    assert 1 <= throughput(report.scenario.rates[0]) < 1.05
    assert (tmp_path / "best.png").read_bytes().startswith(b"\x89PNG")


@slow
def test_a_design_for_a_protocol_is_saved_and_asks_for_that_protocol(tmp_path):
    code = """
import jax.numpy as jnp, omamrc_jax as omamrc
@omamrc.protocol
def sharing(frame, share):
    return frame.restart(snr=frame.snr * jnp.array([share, 1 - share])[:, None]).outcome()
def worst(row):
    return max(row["outage_s1"], row["outage_s2"])
"""
    (tmp_path / "mine.py").write_text(code, encoding="utf-8")
    line = "optimize -M 2 -L 0 --max-rounds 0 --snr-db 15 --power-db 0,-6 --strategies mine.py:sharing"
    done = command(f"{line} --over parameters.share=0..1 --minimize mine.py:worst --out best.toml", tmp_path)
    assert float(re.search(r"share = (\S+)", done.stdout)[1]) == pytest.approx(B / (A + B), abs=0.002)
    assert "give this key again" in command("run best.toml", tmp_path).stderr
    command("run best.toml --strategies mine.py:sharing --out best.csv", tmp_path)
    [row] = omamrc.load_result(tmp_path / "best.csv").rows
    after = float(re.search(r"after +(\S+)", done.stdout)[1])
    assert abs(row["outage_s1"] - after) <= SIGMAS * (row["outage_s1_high"] - row["outage_s1"])
    assert (
        "minimize: mine.py:best names no function"
        in command(f"{line} --minimize mine.py:best", tmp_path).stderr
    )


IN_PYTHON = """
import omamrc_jax as omamrc
from omamrc_jax._design.search.stages import Search
run = Search.run
Search.run = lambda self: print(flush=True) or run(self)
"""


@slow
@posix_only
@pytest.mark.parametrize(
    ("call", "status"),
    [
        ("omamrc.optimize(omamrc.Scenario(snr_db=0), {'alpha': (0.1, 1)}, effort=1000)", -signal.SIGINT),
        ("from omamrc_jax._cli.cli import main; main()", 130),
    ],
    ids=["python", "command"],
)
def test_ctrl_c_ends_a_search(tmp_path, call, status):
    flags = ["optimize", "--snr-db", "0", "--over", "alpha=0.1..1", "--effort", "1000", "--out", "best.toml"]
    line = [sys.executable, "-c", IN_PYTHON + call, *flags]
    with subprocess.Popen(line, cwd=tmp_path, env=environment(), stdout=subprocess.PIPE) as process:
        try:
            process.stdout.readline()
            time.sleep(1)
            process.send_signal(signal.SIGINT)
            assert process.wait(timeout=20) == status  # the search itself would take an hour
        finally:
            process.kill()
    assert not list(tmp_path.iterdir())
