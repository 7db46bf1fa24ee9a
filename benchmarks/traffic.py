"""The kernel launches of a program compiled for a GPU, and the bytes that they read and write.

An operation reads the whole of each operand, unless it only slices or gathers it. An update in place moves
the update alone. Nothing is assumed to stay in the card's caches.
"""

from __future__ import annotations

import math
import re
from collections.abc import Iterator
from typing import NamedTuple

import jax

_FREE = ("parameter", "constant", "tuple", "get-tuple-element", "bitcast", "opt-barrier", "after-all")
_PICKS = ("slice", "dynamic-slice", "gather")
_UPDATE_OPERAND = {"dynamic-update-slice": 1, "scatter": -1}


class Pass(NamedTuple):
    """One pass through a program, a branch or a loop's body, with its loops of constant length.

    Attributes:
        launches: The kernels that it launches.
        read: The bytes that they read.
        written: The bytes that they write.
        widest: The numbers in the largest array written.
        waiting: Each loop or branch inside it that waits for the host before every pass.
    """

    launches: int = 0
    read: int = 0
    written: int = 0
    widest: int = 0
    waiting: tuple[Pass, ...] = ()

    def plus(self, other: Pass, times: int = 1) -> Pass:
        return Pass(
            self.launches + times * other.launches,
            self.read + times * other.read,
            self.written + times * other.written,
            max(self.widest, other.widest),
            self.waiting + times * other.waiting,
        )

    def all_waiting(self) -> Iterator[Pass]:
        for inner in self.waiting:
            yield inner
            yield from inner.all_waiting()


class _Instruction(NamedTuple):
    name: str
    types: str
    operation: str
    rest: str

    @property
    def operands(self) -> list[str]:
        return re.findall(r"%[\w.-]+", self.rest.partition(")")[0])

    @property
    def arrays(self) -> list[tuple[int, int]]:
        """The numbers in each array that it gives, and the bits of a number."""
        return [
            (math.prod(map(int, filter(None, shape.split(",")))), int(bits or 8))
            for bits, shape in re.findall(r"[a-z]+(\d*)\[([\d,]*)\]", self.types)
        ]

    @property
    def size(self) -> int:
        return sum(numbers * bits // 8 for numbers, bits in self.arrays)


_Computation = dict[str, _Instruction]


def _computations(text: str) -> dict[str, _Computation]:
    computations: dict[str, _Computation] = {}
    for line in text.splitlines():
        if header := re.match(r"(ENTRY|%\S+) .*\{$", line):
            instructions = computations[header[1]] = {}
        elif found := re.match(r"  (?:ROOT )?(%\S+) = (.*?) ([a-z-]+)\((.*)", line):
            instructions[found[1]] = _Instruction(*found.groups())
    return computations


def _of_fusion(fusion: _Instruction, inside: _Computation) -> Pass:
    def source(name: str) -> str:
        return source(inside[name].operands[0]) if inside[name].operation == "bitcast" else name

    wanted = {name: 0 for name, each in inside.items() if each.operation == "parameter"}
    result = fusion
    for each in inside.values():
        if each.operation in _FREE:
            continue
        operands = list(map(source, each.operands))
        if each.operation in _UPDATE_OPERAND:
            result = inside[each.operands[_UPDATE_OPERAND[each.operation]]]
            operands = operands[1:]
        for place, name in enumerate(operands):
            if name in wanted:
                wanted[name] += (each if place == 0 and each.operation in _PICKS else inside[name]).size
    read = sum(min(size, inside[name].size) for name, size in wanted.items())
    return Pass(1, read, result.size, max(numbers for numbers, _ in result.arrays))


def count(executable: jax.stages.Compiled) -> Pass:
    """Count one call of a compiled program."""
    computations = _computations(executable.as_text() or "")

    def of(name: str) -> Pass:
        total = Pass()
        instructions = computations[name]
        for each in instructions.values():
            inner = [
                word for word in re.findall(r"(?<!condition=)%[\w.-]+", each.rest) if word in computations
            ]
            trips = re.search(r'known_trip_count":\{"n":"(\d+)', each.rest)
            if each.operation == "call" or (each.operation == "while" and trips):
                total = total.plus(of(inner[0]), int(trips[1]) if trips else 1)
            elif each.operation in ("while", "conditional"):
                total = total.plus(Pass(waiting=tuple(map(of, inner))))
            elif each.operation == "fusion":
                total = total.plus(_of_fusion(each, computations[inner[0]]))
            elif each.operation not in _FREE:
                read = sum(instructions[operand].size for operand in each.operands)
                widest = max((numbers for numbers, _ in each.arrays), default=0)
                total = total.plus(Pass(1, read, each.size, widest))
        return total

    return of("ENTRY")
