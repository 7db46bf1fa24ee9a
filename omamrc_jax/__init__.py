"""Cooperative HARQ scheduling in multi-source multi-relay networks, simulated with JAX."""

from importlib import import_module
from typing import TYPE_CHECKING, Any

from . import _source  # noqa: F401  (it notes the files before any other is loaded)
from ._forks import watch_forks as _watch_forks

if TYPE_CHECKING:
    from ._assembly.drawing import draw_information as draw_information
    from ._assembly.policy_files import save_policy as save_policy
    from ._design.optimization import optimize as optimize
    from ._design.sensitivity import sensitivity as sensitivity
    from ._errors import InputError as InputError
    from ._errors import SimulationWarning as SimulationWarning
    from ._model.decoding import decode as decode
    from ._model.fading import rayleigh as rayleigh
    from ._model.frame import State as State
    from ._model.frame import start as start
    from ._model.frame import step as step
    from ._model.information import mutual_information as mutual_information
    from ._model.knowledge import Knowledge as Knowledge
    from ._model.protocol import Outcome as Outcome
    from ._model.protocol import protocol as protocol
    from ._model.sets import subset_matrix as subset_matrix
    from ._plots.plotting import plot as plot
    from ._results.formats.scenario_files import load_scenario as load_scenario
    from ._results.formats.scenario_files import save_scenario as save_scenario
    from ._results.merging import merge as merge
    from ._results.result import Result as Result
    from ._results.result import load_result as load_result
    from ._results.trace import Trace as Trace
    from ._runs.replaying import replay as replay
    from ._runs.simulation import simulate as simulate
    from ._scenario.scenario import Scenario as Scenario
    from ._schedulers.lookahead import lookahead as lookahead
    from ._schedulers.search import best_sequence as best_sequence
    from ._schedulers.strategies import reference1 as reference1
    from ._schedulers.strategies import strategy1 as strategy1
    from ._schedulers.strategies import strategy1_literal as strategy1_literal
    from ._schedulers.strategies import strategy2 as strategy2
    from ._schedulers.strategies import strategy3 as strategy3
    from ._training.training import train as train

__version__ = "0.4.0"

# Loaded on first use, so that `omamrc --help` does not wait for JAX.
_MODULES = {
    "_errors": ("InputError", "SimulationWarning"),
    "_model.decoding": ("decode",),
    "_model.fading": ("rayleigh",),
    "_model.frame": ("State", "start", "step"),
    "_model.information": ("mutual_information",),
    "_model.knowledge": ("Knowledge",),
    "_model.protocol": ("Outcome", "protocol"),
    "_model.sets": ("subset_matrix",),
    "_results.merging": ("merge",),
    "_plots.plotting": ("plot",),
    "_results.result": ("Result", "load_result"),
    "_results.formats.scenario_files": ("load_scenario", "save_scenario"),
    "_results.trace": ("Trace",),
    "_assembly.drawing": ("draw_information",),
    "_design.optimization": ("optimize",),
    "_assembly.policy_files": ("save_policy",),
    "_runs.replaying": ("replay",),
    "_design.sensitivity": ("sensitivity",),
    "_runs.simulation": ("simulate",),
    "_training.training": ("train",),
    "_scenario.scenario": ("Scenario",),
    "_schedulers.lookahead": ("lookahead",),
    "_schedulers.search": ("best_sequence",),
    "_schedulers.strategies": ("reference1", "strategy1", "strategy1_literal", "strategy2", "strategy3"),
}

__all__ = sorted(name for names in _MODULES.values() for name in names)


def __getattr__(name: str) -> Any:
    for module, names in _MODULES.items():
        if name in names:
            return getattr(import_module(f".{module}", __name__), name)
    raise AttributeError(f"module {__name__!r} has no attribute {name!r}")


def __dir__() -> list[str]:
    return __all__


_watch_forks()
