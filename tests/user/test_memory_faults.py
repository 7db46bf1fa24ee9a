"""A memory is never spoiled in silence, and a sound one gets no warning."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from support import ONE_LINK, first_is_quick, run

import omamrc_jax as omamrc

pytestmark = [
    pytest.mark.usefixtures("as_users_run"),
    pytest.mark.filterwarnings("error::omamrc_jax.SimulationWarning"),
]


def played(memory, following, **keys):
    """Nothing of the memory is measured, so only the watch over it can tell."""

    def play(frame, old):
        return frame.state.outcome(), following(old, ~frame.state.decoded[0])

    keys = {"snr_db": [0, 300], "chain_length": 300, "frames": 4800} | keys
    return run(**ONE_LINK | {"strategies": [omamrc.protocol(play, memory=memory)]}, **keys)


@pytest.mark.parametrize(
    ("memory", "following", "name"),
    first_is_quick(
        [
            ({"a": 1, "b": 1.0}, lambda old, lost: {"a": 1, "b": jnp.sqrt(old["b"] - lost)}, r"\['b'\]"),
            (1j, lambda old, lost: jnp.where(lost, jnp.nan, old), ""),
            (np.ones(3, np.float16), lambda old, lost: old * ~lost / ~lost, ""),
        ]
    ),
)
def test_one_that_turns_nan_is_refused(memory, following, name):
    with pytest.raises(omamrc.InputError, match=f"play: memory{name}: turns NaN.*test_memory_faults.py"):
        played(memory, following)


@pytest.mark.parametrize(
    "memory",
    [
        np.int64(5 * 10**9),
        5 * 10**9,
        np.array([1, -(2**31) - 1]),
        np.uint64(2**32),
        1e39,
        lambda _: np.int64(2**31),
    ],
)
def test_a_number_that_does_not_fit_is_refused(memory):
    with pytest.raises(omamrc.InputError, match="memory: .* does not fit in (u?int|float)32"):
        played(memory, lambda old, _: old)


@pytest.mark.parametrize(
    ("memory", "following", "message"),
    first_is_quick(
        [
            (np.float64(1e4), lambda old, _: old - 2e-4, "loses its small changes"),
            (1e4, lambda old, lost: jnp.where(old > 5e3, old - 7e-4 * lost, old), "loses its small changes"),
            (
                (2.0, np.ones(2)),
                lambda old, lost: (old[0], old[1].at[1].add(1e-11 * lost)),
                "loses its small",
            ),
            (2.0**24 - 100, lambda old, _: old + 1, "loses its small changes"),
            ((1e4, 0), lambda old, _: (old[0] - 2e-4 * (old[1] % 10 == 9), old[1] + 1), "loses its small"),
            (np.float16(100), lambda old, _: old - 0.01, "is of float16"),
            (np.int16(0), lambda old, lost: jnp.where(lost, old + 9000, 0), "overflows int16"),
            (np.uint8(50), lambda old, lost: old - (lost & (old < 200)), "overflows uint8"),
            (2**31 - 100, lambda old, lost: old + lost, "overflows int32"),
            (1.0, lambda old, lost: old * (1 + 9 * lost), "turns infinite"),
        ]
    ),
)
def test_what_32_bits_lose_is_told(memory, following, message):
    with pytest.raises(omamrc.SimulationWarning, match=f"play: memory.*: {message}"):
        played(memory, following)


@pytest.mark.slow
def test_a_spoiled_row_stays_unreliable_in_its_files_and_its_neighbours_do_not(tmp_path):
    def simulate(**keys):
        battery = omamrc.protocol(
            lambda frame, old: (frame.state.outcome(), old - 2e-4 * ~frame.state.decoded[0]), memory=1e4
        )
        keys = (
            ONE_LINK
            | {"strategies": {"a": "strategy2", "b": battery}, "snr_db": [0, 300], "chain_length": 50}
            | keys
        )
        with pytest.warns(omamrc.SimulationWarning, match="small changes to rounding"):
            return omamrc.simulate(
                omamrc.Scenario(**keys, frames=800), checkpoint=tmp_path / f"{len(keys)}.json"
            )

    first, again, other = simulate(), simulate(), simulate(seed=1)
    first.history().select(frame=60).save(tmp_path / "part.json")
    for each in (first, again, omamrc.merge([first, other]), omamrc.load_result(tmp_path / "part.json")):
        assert [row["status"] for row in each.rows] == ["ok", "ok", "unreliable", "ok"]


def test_sound_memories_get_no_warning():
    memory = {
        "count": 1e6,
        "constant": np.float64(np.pi),
        "mean": 0.0,
        "full": 1e4,
        "decay": 1.0,
        "mark": np.nan,
        "best": -np.inf,
        "sign": 1,
    }

    def following(old, lost):
        return old | {
            "count": old["count"] + 1,
            "mean": old["mean"] + (0.3 - old["mean"]) / 2,
            "full": jnp.minimum(old["full"] + 0.1, 1e4),
            "decay": old["decay"] * 0.99999,
            "mark": jnp.where(lost, jnp.nan, 1.0),
            "sign": jnp.where(lost, -1, 1),
        }

    assert [row["status"] for row in played(memory, following).rows] == ["ok", "ok"]


@pytest.mark.slow
def test_64_bits_keep_what_32_lose():
    @omamrc.protocol(memory=(np.float64(1e4), np.int64(5 * 10**9)))
    def draining(frame, memory):
        charge, count = memory
        return frame.state.outcome(used=1e4 - charge, count=count - 5 * 10**9), (charge - 2e-4, count + 1)

    with jax.enable_x64(True):
        with pytest.warns(omamrc.SimulationWarning, match="still show how they began"):
            [row] = run(**ONE_LINK | {"strategies": [draining]}, snr_db=0, chain_length=100, frames=1600).rows
        with pytest.raises(omamrc.InputError, match="turns NaN"):
            played(np.float64(1), lambda old, lost: jnp.sqrt(old - lost))
    assert (row["count"], row["used"]) == (69.5, pytest.approx(69.5 * 2e-4))
