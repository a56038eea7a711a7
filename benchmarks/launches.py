"""Counting the kernels and the host's decisions in a compiled program's text."""

import re
from collections.abc import Iterator
from typing import NamedTuple

_KERNEL = re.compile(r" (?:copy|custom-call|fusion|scatter|sort)\(")
_CALLED = re.compile(
    r"(?:body|true_computation|false_computation)=%([\w.-]+)"
    r"|branch_computations=\{(.*?)\}"
)


class Count(NamedTuple):
    kernels: int = 0
    decisions: int = 0
    """Branches, and loops whose length is not known."""

    def __str__(self) -> str:
        return f"{self.kernels} / {self.decisions}"


class Program:
    def __init__(self, text: str) -> None:
        bodies = re.findall(r"^(ENTRY )?%(\S+) [^\n]*\{\n(.*?)^\}", text, re.M | re.S)
        self._lines = {name: body.splitlines() for _, name, body in bodies}
        (self._entry,) = (name for entry, name, _ in bodies if entry)

    def loops(self, within: str | None = None) -> Iterator[str]:
        """The instruction of each, with the outer ones first."""
        for line in self._lines[within or self._entry]:
            if " while(" in line:
                yield line
            for name in _called(line):
                yield from self.loops(name)

    def loop_in(self, scope: str) -> Count | None:
        """For one round of the first loop that lies directly in this named scope."""
        named = re.compile(rf'op_name="[^"]*{scope}\)*/while"')
        return next((self._count([x]) for x in self.loops() if named.search(x)), None)

    def _count(self, lines: list[str]) -> Count:
        """Every branch counts once, and a loop of known length in full."""
        counts = []
        for line in lines:
            inner, rounds = _called(line), _rounds(line)
            counts.append(Count(bool(_KERNEL.search(line)), bool(inner) and not rounds))
            counts += [self._count(self._lines[x]) for x in inner] * (rounds or 1)
        return Count(*map(sum, zip(*counts, strict=True)))


def _called(line: str) -> list[str]:
    found = ",".join(map("".join, _CALLED.findall(line)))
    return re.findall(r"[\w.-]+", found)


def _rounds(line: str) -> int | None:
    known = re.search(r'"known_trip_count":\{"n":"(\d+)"', line)
    return known and int(known[1])
