"""A user's functions at each value of `parameters`, with no more traces than those values need."""

import re
from collections.abc import Callable, Hashable
from dataclasses import replace
from typing import Any, TypeAlias, TypeVar

from .._errors import InputError, warn
from .._model.information import gaussian_information
from .._model.sampling.draws import Sampler
from .._names import function_name
from .._scenario.keys import Keys
from .._scenario.parameters import Values, arguments_of
from .._user import trials
from .._user.blame import place_of
from .._user.functions import UserFunction
from .._user.laws import noting_applications
from .._xla.graphs.jaxprs import without_collection

Function = TypeVar("Function", bound=UserFunction)
ValuesOf: TypeAlias = Callable[[object], Values]  # gives the parameters that a function takes


class UserFunctions:
    """The traces of one run's functions.

    Attributes:
        read: The parameters that some function has done anything with.
    """

    def __init__(self) -> None:
        self.read: set[str] = set()
        self._traces: dict[Hashable, list[tuple[Any, object]]] = {}  # each with the law that it applies
        self._warned: set[Hashable] = set()

    def traced(
        self,
        identity: Hashable,
        keys: Keys,
        trace: Callable[[ValuesOf], Function],
        sampler: Sampler | None = None,
    ) -> Function:
        """Return a function at the parameters of `keys`.

        Args:
            identity: Tells it from the other functions.
            keys: The single run.
            trace: Makes a new trace, if none of the earlier ones serves.
            sampler: That of the frames which a strategy or a protocol is traced for.
        """
        parameters = keys.parameters or {}
        law = sampler and sampler.network.information
        traces = self._traces.setdefault((identity, _at_any_parameters(sampler), *parameters), [])
        for earlier, applied in traces:
            if applied in (None, law) and (found := earlier.at(parameters)):
                return found
        if sampler:
            trials.shapes(sampler)  # this applies the law too, but only at its first call
        with noting_applications() as applications, without_collection():
            function = _with_accepted_keywords(keys, trace)
        traces.append((function, law if applications else None))
        self.read |= function.read
        return function

    def warn_of_overridden(self, title: str, function: object, keys: Keys) -> None:
        """Warn if `parameters` takes the place of another value that a `partial` has given."""
        if not keys.parameters:
            return
        arguments = arguments_of(function, keys)
        for name in arguments.bound.keys() & keys.parameters.keys():
            bound = arguments.bound[name]
            is_same = isinstance(bound, int | float) and bound == keys.parameters[name]
            if not is_same and (title, name) not in self._warned:
                self._warned.add((title, name))
                warn(
                    f"{title}: parameters.{name} overrides the {name}={bound!r} of its partial. To keep that "
                    f"value, write a function that has no argument {name}, and that calls "
                    f"{function_name(function)} with it{place_of(function)}"
                )


def _at_any_parameters(sampler: Sampler | None) -> Hashable:
    """Describe a sampler, apart from the parameters of its information law."""
    if not sampler or not isinstance(law := sampler.network.information, UserFunction):
        return sampler
    return replace(sampler, network=replace(sampler.network, information=gaussian_information)), law.program


def _with_accepted_keywords(keys: Keys, trace: Callable[[ValuesOf], Function]) -> Function:
    """Offer all parameters to `**keywords`, but for those that they hand on to a function that refuses."""
    refused: set[str] = set()

    def values_of(function: object) -> Values:
        arguments = arguments_of(function, keys)
        offered = {name: value for name, value in (keys.parameters or {}).items() if arguments.takes(name)}
        return {
            name: value for name, value in offered.items() if name in arguments.named or name not in refused
        }

    while True:
        try:
            return trace(values_of)
        except InputError as error:
            cause = str(error.__cause__) if isinstance(error.__cause__, TypeError) else ""
            found = re.search(
                r"(?:unexpected keyword argument|multiple values for(?: keyword)? argument) '(\w+)'", cause
            )
            if not found or found[1] in refused or found[1] not in (keys.parameters or ()):
                raise
            refused.add(found[1])
