# This is the one list of the public names. `__init__.py` reads it, and so do type checkers.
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

__version__: str
