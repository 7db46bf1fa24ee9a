"""The speed of a protocol with a small memory, as a share of its speed without one.

python benchmarks/chains.py
"""

from statistics import median

import jax
import jax.numpy as jnp
import timing
from user_protocols import restated

import omamrc_jax as omamrc


@omamrc.protocol(memory=0)
def with_memory(frame: omamrc.Frame, age: jax.Array) -> tuple[omamrc.Outcome, jax.Array]:
    outcome = restated(frame)
    age = jnp.where(jnp.asarray(outcome.decoded)[0], 1, jnp.minimum(age + 1, 20))
    return outcome._replace(extras={"age": age}), age


@omamrc.protocol
def without(frame: omamrc.Frame) -> omamrc.Outcome:
    outcome = restated(frame)
    return outcome._replace(extras={"age": jnp.where(jnp.asarray(outcome.decoded)[0], 1, 2)})


if __name__ == "__main__":
    timing.hold_to_avx2()
    print(timing.start_up())
    print("The warm-up is played and not counted, and both protocols have one extra.")
    for snr_db, chains, length in (("-15:1:15", 256, 4000), ("-15:1:15", 4096, 250), ("0", 512, 30_000)):
        plain = omamrc.Scenario(strategies=[without], snr_db=snr_db, frames=chains * length)
        pair = (plain, plain.replace(strategies=[with_memory], chain_length=length))
        _, *runs = ([timing.speed_of(each) for each in pair] for _ in range(4))  # the first compiles
        theirs, ours = map(median, zip(*runs, strict=True))
        print(f"{chains} chains of {length:,} at {snr_db} dB: {ours:.3g} frames/s, share {ours / theirs:.2f}")
