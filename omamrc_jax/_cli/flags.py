"""A flag for each scenario key, and the slips that people make in typing flags."""

import os
import re
from collections.abc import Callable, Sequence
from pathlib import Path

import click

from .. import _names as names
from .._errors import InputError, warn
from .._scenario.corrections import as_flag
from .._scenario.keys import HELP
from .._scenario.per_link import ENTRIES, from_text
from .._scenario.spelling import K_IN_DB, TAKE_TABLES, UnclearKey, entry_name, key_name, last_of_each

NONE = ("none", "None", "NONE")

_REPEATED = ("vary", "parameters", *TAKE_TABLES)
_SWITCH = re.compile("true|false|yes|no|on|off|[01]", re.IGNORECASE)


def _flag(key: str) -> str:
    return f"--{key.replace('_', '-')}"


def _warn_of_repeat(flag: str) -> None:
    warn(f"{flag} is given twice; the last one counts")


def joined_table(key: str, texts: Sequence[str]) -> object:
    """Join the repeated flags of a key that takes a table. A number gives the entries that none names."""
    values = list(map(from_text, texts))
    numbers = [value for value in values if isinstance(value, str)]
    tables = [value for value in values if isinstance(value, dict)]
    if len(numbers) > 1:
        _warn_of_repeat(_flag(key))
    if not tables:
        return None if numbers[-1] in NONE else numbers[-1]
    entries = [(entry_name(key, typed), typed, each) for table in tables for typed, each in table.items()]
    return (dict.fromkeys(ENTRIES, numbers[-1]) if numbers else {}) | last_of_each(entries)


def scenario_flags(command: Callable[..., None]) -> Callable[..., None]:
    command = click.option(_flag(K_IN_DB), K_IN_DB, hidden=True, multiple=True)(command)
    for key, meaning in reversed(HELP.items()):
        metavar = {"vary": "KEY=VALUES", "links": "ENTRY=VALUES", "details": "", "channels": "FILE"}
        command = click.option(
            _flag(key), key, metavar=metavar.get(key, "VALUE"), help=meaning, multiple=key in _REPEATED
        )(command)
    return click.argument("scenario", required=False, type=Path)(command)


class Command(click.Command):
    """A command that reads the paper's symbols as flags, and objects where click would guess in silence."""

    def _option(self, typed: str, options: dict[str, click.Option]) -> str:
        if found := names.match(typed, options):
            return found
        try:
            if _flag(key_name(typed.lstrip("-"))) in options:
                return _flag(key_name(typed.lstrip("-")))
        except InputError as error:
            if isinstance(error, UnclearKey) and "--snr-db" in options:
                raise
        advice = names.nearest(typed, [flag for flag in options if flag.startswith("--")])
        raise InputError(f"{typed}: unknown flag; {advice if advice.endswith('?') else 'see --help'}")

    def parse_args(self, ctx: click.Context, args: list[str]) -> list[str]:
        options = {
            flag: each
            for each in self.get_params(ctx)
            if isinstance(each, click.Option)
            for flag in each.opts
        }
        rest = list(args)
        tidied = []
        while rest and rest[0] != "--":
            token = rest.pop(0)
            if not re.match(r"--?[^\W\d]", token):
                tidied.append(token)
                continue
            typed, has_value, value = token.partition("=")
            typed, _, entry = typed.partition(".")  # --links.source_relay 3 is --links source_relay=3
            flag = self._option(typed, options)
            if entry and options[flag].name not in (*TAKE_TABLES, "parameters"):
                raise InputError(f"{typed}.{entry}: unknown flag; to set one part, use --vary")
            if flag in tidied and not options[flag].multiple and not options[flag].is_flag:
                _warn_of_repeat(flag)
            if flag == "--details" and not has_value and not (rest and _SWITCH.fullmatch(rest[0])):
                rest.insert(0, "true")
            if options[flag].is_flag or not (has_value or rest):
                tidied.append(f"{flag}{has_value}{value}")
                continue
            tidied += [flag, f"{entry}=" * bool(entry) + (value if has_value else rest.pop(0))]
            _check_commas(flag, tidied[-1], rest)
        return super().parse_args(ctx, [*tidied, *rest])


def _check_commas(flag: str, value: str, rest: list[str]) -> None:
    """Refuse a list typed with spaces, whose second item would be taken for the scenario."""

    def is_item(token: str) -> bool:
        is_name = flag == "--strategies" and re.fullmatch(r"\w[\w-]*,?|.+\.py:\w+,?", token)
        return bool(is_name or as_flag(token) or token == ",") and not os.path.exists(token)

    strays = next((rest[:count] for count, token in enumerate(rest) if not is_item(token)), rest)
    if strays:
        meant = ",".join(filter(None, (token.strip("[],") for token in (value, *strays))))
        raise InputError(f"{flag}: a list takes commas and no spaces; write {flag} {meant}")
