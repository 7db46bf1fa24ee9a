"""A forgotten line fails loudly, and never reuses a wrong kernel."""

import sys
from dataclasses import dataclass, field, make_dataclass, replace

import jax.numpy as jnp
import pytest
from support import SMALL, command, run

import omamrc_jax as omamrc
from omamrc_jax._assembly.assembler import assemble
from omamrc_jax._model.channel import LinkModel
from omamrc_jax._model.frame import play_frame
from omamrc_jax._schemes.rounds import play_together
from omamrc_jax._xla.keys import key_of


@dataclass(frozen=True)
class Quiet:
    hidden: object = field(repr=False, compare=False)


def test_a_key_holds_every_field_and_refuses_what_it_cannot_see_into():
    assert (
        len({key_of(Quiet(each)) for each in (1, 1.0, True, (1,), omamrc.strategy1, omamrc.strategy2)}) == 6
    )
    for opaque in (lambda: 1, object(), jnp.ones):
        with pytest.raises(TypeError, match="no kernel's key"):
            key_of(Quiet(opaque))


def test_a_new_option_forbids_skipping_frames_until_it_is_listed():
    randomness = assemble(omamrc.Scenario(csi="outdated", time_correlation=0.5)).randomness
    later = make_dataclass("Later", [("blockage", float, 0.1)], bases=(LinkModel,), frozen=True)
    assert randomness.has_thresholds
    assert not replace(randomness, sampler=replace(randomness.sampler, links=later())).has_thresholds


@pytest.mark.parametrize("play", [play_frame, play_together])
def test_a_loop_over_the_rounds_keeps_the_slots(play):
    assert play(omamrc.start([[0.5]], alpha=0.5), lambda _: jnp.int32(0)).slots == 2


MOVED = f"""
import jax.extend.core, omamrc_jax as omamrc
del jax.extend.core.Literal
print(omamrc.simulate(omamrc.Scenario(**{SMALL}, snr_db=0)).rows)
"""


@pytest.mark.slow
def test_the_built_in_strategies_run_when_jax_moves_its_classes(tmp_path):
    done = command("", tmp_path, program=[sys.executable, "-c", MOVED])
    assert done.stdout == f"{run(**SMALL, snr_db=0).rows}\n"
    assert "SimulationWarning: the plain program runs" in done.stderr
