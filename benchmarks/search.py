"""The time of `optimize` at the default effort, against that of `simulate`, each in a new process.

python benchmarks/search.py
"""

import subprocess
import sys
from statistics import median

import timing

# It prints the seconds of one call, with the imports and the start of JAX left out.
PROGRAM = """
import sys, time, jax.numpy as jnp, omamrc_jax as omamrc

@omamrc.protocol
def play(frame, first=1.0, threshold=0.0):
    state = frame.restart(lengths=jnp.full(3, first))
    for _ in range(frame.max_rounds):
        node = omamrc.strategy1(state.known)
        state = omamrc.step(state, node, when=state.known.direct[node] >= threshold)
    return state.outcome()

scenario = omamrc.Scenario(strategies=[play], snr_db=3, frames=1e6)
over = {{"parameters.first": (0.2, 3), "parameters.threshold": (0, 2)}}
jnp.zeros(1), omamrc.simulate, omamrc.optimize
began = time.perf_counter()
{}
print(time.perf_counter() - began)
"""
SEARCHES = {
    "the throughput": "",
    "the throughput, with a common outage of at most 0.02": "limits={'common_outage': 0.02}",
    "the common outage": "minimize='common_outage'",
}


def seconds(call: str) -> float:
    command = [sys.executable, "-c", PROGRAM.format(call)]
    return float(subprocess.run(command, check=True, stdout=subprocess.PIPE).stdout)


if __name__ == "__main__":
    timing.hold_to_avx2()
    print(timing.start_up())
    print("A protocol with two parameters on (3,3,1) at 3 dB, with the cache off")
    for name, goals in SEARCHES.items():
        before = [seconds("omamrc.simulate(scenario, progress=False)") for _ in range(2)]
        ours = seconds(f"omamrc.optimize(scenario, over, progress=False, report=None, {goals})")
        theirs = median([*before, seconds("omamrc.simulate(scenario, progress=False)")])
        print(f"{name:<55}{ours:6.1f} s{ours / theirs:6.1f} times its simulate ({theirs:.1f} s)", flush=True)
