"""Input as people type and save it."""

import pydoc
import warnings

import numpy as np
import pandas
import pytest
from support import DATA, ROOT, run

import omamrc_jax as omamrc
from omamrc_jax._scenario.keys import HELP


@pytest.mark.parametrize(
    ("typed", "meant"),
    [
        ("0:0.1:0.3", (0, 0.1, 0.2, 0.3)),
        ("5:1:5", (5,)),
        ("10:-4:0", (10, 6, 2)),
        ("0:2", (0, 1, 2)),
        ("\u22122 : 2 : 2", (-2, 0, 2)),
        ("[-inf, 0:5:10, 1e1]", (-np.inf, 0, 5, 10)),
        (np.arange(2), (0, 1)),
        (3, (3,)),
        (pandas.DataFrame([[5, 10, 15]]), (5, 10, 15)),
        (pandas.DataFrame({"snr": [5, 10]}), (5, 10)),
        (pandas.Series([5, 10], index=[7, 8]), (5, 10)),
        (np.array([[5], [10]]), (5, 10)),
        ([[5, 10]], (5, 10)),
        ("0:5,10:11", (0, 1, 2, 3, 4, 5, 10, 11)),
    ],
)
@pytest.mark.filterwarnings("error")
def test_sweeps(typed, meant):
    assert omamrc.Scenario(snr_db=typed).snr_db == meant


def test_names_are_forgiving():
    scenario = omamrc.Scenario(strategies="Strategy 1, upper_bound", modulation="16-QAM", harq="Single User")
    assert list(scenario.strategies) == ["strategy1", "upper-bound"]
    assert (scenario.modulation, scenario.harq) == ("16qam", "single-user")


GEOMETRY = {"sources": 1, "relays": 0, "destination_position": [0, 0], "path_loss_exponent": 3}


@pytest.mark.parametrize(
    ("keys", "message"),
    [
        ({"max_round": 3}, "max_round: unknown key; did you mean max_rounds"),
        ({"strategies": "stratgy2"}, "strategies: .*did you mean strategy2"),
        ({"strategies": "strategy1,Strategy 1"}, "strategies: two are named"),
        ({"strategies": "nowhere.npz"}, "nowhere.npz: cannot be read"),
        ({"links": {"source_relais": 0}}, "links.source_relais: .*did you mean source_relay"),
        ({"links": {"frames": 5}}, r"links.frames: frames belongs above the \[links\] line"),
        ({"links": {"source_relay": [[1, 2], [3, 4], [5, 6]]}}, "links.source_relay: .*3 rows"),
        ({"links": {"source_relay": [1, 2, 3]}}, "links.source_relay: .*got a list of 3"),
        ({"links": {"relay_destination": [1, np.nan, 3]}}, "links.relay_destination: .*NaN"),
        ({"links": {"relay_destination": np.inf}}, "links: .*limit is 300 dB"),
        ({"rates": -1}, "rates: must be positive"),
        ({"rates": [1, 2]}, r"rates: .*one per source \(3\), got 2"),
        ({"alpha": 0}, "alpha: must be positive"),
        ({"alpha": "nan"}, "alpha: .*NaN"),
        ({"sources": 2.5}, "sources: expected a whole number"),
        ({"sources": True}, "sources: expected a number"),
        ({"frames": "10\u2076"}, "frames: expected a number"),
        ({"frames": "1e999"}, "frames: .*too large"),
        ({"seed": -1}, "seed: must be at least 0"),
        ({"snr_db": []}, "snr_db: is empty"),
        ({"snr_db": "0:-1:10"}, "snr_db: .*is empty"),
        ({"snr_db": "0:0:10"}, "snr_db: the step .* is zero"),
        ({"snr_db": "0:1e-9:10"}, "snr_db: .*limit of 10,000"),
        ({"sources": 33}, "sources: must be at most 32"),
        ({"sources": 13, "max_rounds": 13}, "sources, max_rounds: .*at most 12"),
        ({"max_rounds": 9}, "upper-bound is limited to 1,048,576 sequences"),
        ({"sources": 16}, "reference1 is limited to 12 sources"),
        ({"strategies": "lookahead", "harq": "chase"}, "lookahead .*use harq = joint"),
        ({"fading": "rician"}, "rician_k: is needed"),
        ({"nakagami_m": 2}, "nakagami_m: only applies"),
        ({"block_error": 0.1}, "block_error: needs blocklength"),
        ({"blocklength": 100, "harq": "chase"}, "blocklength: Chase"),
        ({"gamma": 3}, "gamma: could be linear or in dB; give snr_db"),
        ({"m": 3}, "m: could be M or Nakagami"),
        ({"colour": 3}, "colour: unknown key; choose from"),
        ({"modulation": "32qam"}, "modulation: .*choose from"),
        ({"modulation": np.arange(900)}, "^modulation: expected a name.{,150}$"),
        ({"strategies": [np.arange(900)]}, "^strategies: expected a name.{,250}$"),
        ({"snr_db": np.ones((2, 2))}, "snr_db: expected a number"),
        ({"snr_db": "[0 5 10]"}, "snr_db: .*write 0,5,10$"),
        ({"snr_db": "5:20:2"}, "snr_db: .*write 5:2:20$"),
        ({"rates": "0,5:0,5:3,5"}, "rates: .*write 0.5:0.5:3.5$"),
        ({"alpha": "0,5"}, "alpha: .*write 0.5$"),
        ({"frames": "10^6"}, "frames: .*write 1e6$"),
        ({"power_db": [1, 2, 3]}, r"power_db: .*one per node \(6\)"),
        ({"time_correlation": 1.1}, "time_correlation: must be at most 1"),
        ({"time_correlation": 0.5, "fading": "nakagami", "nakagami_m": 2}, "time_correlation: .*rician"),
        ({"time_correlation": 0.5, "sampling": "importance"}, "sampling: .*time_correlation = 1"),
        ({"csi": "noisy", "csi_correlation": 0.5, "sampling": "importance"}, "sampling: .*noisy"),
        ({"csi": "noisy"}, "csi_correlation: is needed"),
        ({"csi_correlation": 0.5}, "csi_correlation: only applies"),
        ({"vary": "alpha"}, "vary: expected key=values"),
        ({"vary": "alfa=1,2"}, "alfa: unknown key"),
        ({"vary": "alpha=1,-1"}, "vary: at alpha = -1: alpha: must be positive"),
        ({"vary": "sources=3,2", "rates": [1, 2, 3]}, "vary: at sources = 2: rates"),
        ({"vary": "max_rounds=3,9", "frames": 1e14}, "upper-bound is limited"),
        ({"vary": "rates.0=1,2"}, "rates.0: .*counted from 1 to 3"),
        ({"vary": "alpha.1=1,2"}, "vary: alpha has no part 1"),
        ({"vary": "relay_positions.1.x=1,2"}, "needs relay_positions itself"),
        ({"vary": ["alpha=1:100", "seed=1:100"]}, "vary: .*310,000 points"),
        ({"sampling": "importance", "fading": omamrc.rayleigh}, "sampling: .*density"),
        ({"max_outage": 0.1}, "max_outage: needs rate_choices"),
        ({"rate_choices": "1,2", "min_rate": 3}, "min_rate: .*nothing is feasible"),
        ({"rate_choices": "1,2", "max_outage": 1e-9}, "max_outage: .*cannot be checked"),
        ({"compare_to": "learned"}, "compare_to: .*not among"),
        (GEOMETRY, "source_positions: is needed"),
        (GEOMETRY | {"source_positions": "0,0"}, "source_positions: source 1 and the destination"),
        (GEOMETRY | {"source_positions": "1,0; 2,0"}, "source_positions: has 2 positions, but sources = 1"),
    ],
)
def test_bad_input_names_the_key_and_the_cause(keys, message):
    with pytest.raises(omamrc.InputError, match=message) as error:
        run(**keys)
    assert "\n" not in str(error.value)


@pytest.mark.parametrize("encoding", ["utf-8-sig", "utf-16", "utf-16-be", "latin-1"])
def test_files_in_any_encoding(tmp_path, encoding):
    original = DATA / "scenario_v1.toml"
    text = "# réseau\n" + original.read_text(encoding="utf-8")
    (tmp_path / "saved.toml").write_bytes(text.replace("\n", "\r\n").encode(encoding))
    assert omamrc.load_scenario(tmp_path / "saved.toml") == omamrc.load_scenario(original)


def test_a_minus_pasted_into_a_file_and_a_range_without_quotes(tmp_path):
    path = tmp_path / "scenario.toml"
    path.write_text("snr_db = [\u22123, 1]", encoding="utf-8")
    assert omamrc.load_scenario(path).snr_db == (-3, 1)
    path.write_text("frames = 10\nsnr_db = -15:1:15\n", encoding="utf-8")
    with pytest.raises(omamrc.InputError, match="line 2.*need quotes"):
        omamrc.load_scenario(path)


def test_the_papers_notation():
    typed = omamrc.Scenario(
        M=2, L=1, T_max=4, R=2, gamma_db=3, fading="rician", rician_k_db=10, modulation="4-QAM"
    )
    assert typed == omamrc.Scenario(
        sources=2, relays=1, max_rounds=4, rates=2, snr_db=3, fading="rician", rician_k=10, modulation="qpsk"
    )
    assert typed.replace(modulation="QAM16", M=5) == typed.replace(modulation="16qam", sources=5)


def test_a_scenario_shows_only_what_was_set():
    assert (
        repr(omamrc.Scenario(relays=3, strategies="learned")) == "Scenario(relays=3, strategies=['learned'])"
    )


@pytest.mark.parametrize(
    ("content", "message", "snr_db"),
    [
        (b'snr_db = "0:20:2"', "gives 1 point.*write 0:2:20", (0,)),
        (b'snr_db = "-10:10:5"', "gives 2 points.*write -10:5:10", (-10, 0)),
        (b'snr_db = "0:0,5:7"', "for decimals write 0:0.5:7", (0, 5, 6, 7)),
        (b"snr_db = 1\nSNR_dB = 2", "snr_db is given twice, as snr_db and SNR_dB", (2,)),
        (b"", "sets no key", tuple(range(-15, 16))),
        (b"[links]", "sets no key", tuple(range(-15, 16))),
        (b"# nothing yet\n", "sets no key", tuple(range(-15, 16))),
        ('snr_db = 1\nstrategies = {"моя" = "strategy1"}'.encode("cp1251"), "is a guess", (1,)),
    ],
)
def test_doubtful_input_is_read_as_before_with_a_warning(tmp_path, content, message, snr_db):
    (tmp_path / "scenario.toml").write_bytes(content)
    with pytest.warns(omamrc.SimulationWarning, match=message) as caught:
        assert omamrc.load_scenario(tmp_path / "scenario.toml").snr_db == snr_db
    assert [warning.filename for warning in caught] == [__file__]


@pytest.mark.parametrize(
    ("typed", "meant"),
    [
        ("rates = [1 2 3]", "rates = [1, 2, 3]"),
        ("rates = [1; .5; 1/4]';", "rates = [1, 0.5, 0.25]"),
        ("alpha = .5", "alpha = 0.5"),
        ("alpha = 1/2", "alpha = 0.5"),
        ("alpha = 0,5", "alpha = 0.5"),
        ("frames = 10^6", "frames = 1e6"),
        ("frames = 2*10^5;", "frames = 2e5"),
        ("% the network", "# the network"),
        ("M = 3; % sources", "M = 3  # sources"),
        ("snr_db = -Inf", "snr_db = -inf"),
        ("snr_db = 0:.5:2;", 'snr_db = "0:0.5:2"'),
        ("[links]\nsource_relay = [1 2 3; 4 5 6; 7 8 9]", "source_relay = [[1, 2, 3], [4, 5, 6], [7, 8, 9]]"),
        ("strategies = {'strategy1', 'strategy2'}", 'strategies = ["strategy1", "strategy2"]'),
        ("---\nsources: 2", "sources = 2"),
        ("harq: chase", 'harq = "chase"'),
        ("strategies:\n  - strategy1\n  - learned\nseed: 1", 'strategies = ["strategy1", "learned"]'),
        ("links:\n  source_relay: 3", "[links]"),
    ],
)
def test_other_languages_habits_get_the_line_as_it_should_be(tmp_path, typed, meant):
    (tmp_path / "scenario.toml").write_text(typed, encoding="utf-8")
    with pytest.raises(omamrc.InputError) as error:
        omamrc.load_scenario(tmp_path / "scenario.toml")
    assert str(error.value).endswith(f"write: {meant}")


def test_a_saved_scenario_comes_back(tmp_path):
    scenario = omamrc.load_scenario(
        DATA / "scenario_v1.toml", vary={"blocklength": [None, 100], "rates.1": "1:2"}
    )
    omamrc.save_scenario(scenario, tmp_path / "saved.toml")
    with warnings.catch_warnings(action="error"):
        assert omamrc.load_scenario(tmp_path / "saved.toml") == scenario
    with pytest.raises(omamrc.InputError, match="fading: .*Python function"):
        omamrc.save_scenario(omamrc.Scenario(fading=omamrc.rayleigh), tmp_path / "saved.toml")


def test_every_key_has_help_and_a_place_in_the_manual():
    help_text = pydoc.render_doc(type(omamrc.Scenario()), renderer=pydoc.plaintext)  # after a first use
    assert "Scenario(**keys)" in help_text
    assert all(f"{key}: " in help_text for key in HELP) and "model_" not in help_text
    manual = (ROOT / "docs" / "scenarios.md").read_text(encoding="utf-8")
    assert [key for key in HELP if f"`{key}`" not in manual] == []


def test_pydantics_ways_to_make_a_scenario_are_checked_too():
    with pytest.raises(omamrc.InputError, match="rates: must be positive"):
        omamrc.Scenario().model_copy(update={"rates": (-1.0,)})
    for make in (lambda keys: omamrc.Scenario.model_construct(**keys), omamrc.Scenario.model_validate):
        with pytest.raises(ValueError, match="rates: expected one value or one per source"):
            make({"rates": (1.0, 2.0)})
