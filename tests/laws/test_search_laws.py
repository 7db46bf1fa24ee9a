"""Law 1 for a search: a candidate is the single run of `vary`, and it has that run's numbers."""

import pytest
from arbitrary import BASE, VARIABLE, grid_keys
from hypothesis import given, settings
from hypothesis import strategies as st
from support import nearly, own_numbers

import omamrc_jax as omamrc
from omamrc_jax._design.search.goals import Goals
from omamrc_jax._design.search.judge import Judge
from omamrc_jax._design.search.space import _OF_MEASURING, Space
from omamrc_jax._model.sampling.draws import Stream
from omamrc_jax._scenario.scenario import variants


@pytest.mark.parametrize("key", [key for key in VARIABLE if key not in _OF_MEASURING])
@settings(max_examples=5)
@given(data=st.data())
def test_the_candidates_of_some_choices_are_the_runs_of_their_grid(key, data):
    keys = data.draw(grid_keys(key))
    grid = omamrc.Scenario(**keys | {"snr_db": 0})
    first, second = variants(grid)
    try:
        space = Space(first.scenario, keys["vary"], "a")
    except omamrc.InputError as error:  # the first run has dropped a key that only the second uses
        assert "is needed with" in str(error)
        return
    assert [space.variant(first.scenario, (at,)) for at in range(2)] == [first, second]
    assert space.given_place == (0,)


@pytest.mark.slow
@pytest.mark.parametrize(
    "keys", [{}, {"sampling": "importance"}, {"chain_length": 20, "frame_correlation": 0.5}]
)
@pytest.mark.filterwarnings("ignore:.*importance weights")
def test_a_batch_of_candidates_has_the_rows_of_their_grid(keys):
    over = {"rates.2": [0.5, 2], "max_rounds": [0, 1], "snr_db": [0, 6]}
    scenario = omamrc.Scenario(**BASE | keys | {"strategies": "strategy2", "snr_db": 0})
    judge = Judge(Space(scenario, over, "strategy2"), "strategy2", Goals.read(None, None, None))
    judge.supply = judge.supply._replace(stream=Stream.REPORT)
    places = [(rate, rounds, snr) for rate in (0, 1) for rounds in (0, 1) for snr in (0, 1)]
    rows = [trial.row for trial in judge.trials(places[::-1], scenario.frames)]
    assert rows[::-1] == nearly(map(own_numbers, omamrc.simulate(scenario.replace(vary=over)).rows), 1e-6)
