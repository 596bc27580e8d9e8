"""What a compiled program asks of a GPU, read from its optimised HLO text."""

import re
from typing import NamedTuple

_COMPUTATION = re.compile(r"^(ENTRY )?%([\w.-]+) .*\{\n((?:.*\n)*?)\}", re.M)
_OPERATION = re.compile(r" = .*?[\])}] ([a-z-]+)\(")
_CALLED = re.compile(r"(?:condition|body|to_apply|\w+_computations?|calls)=(\{.*?\}|%[\w.-]+)")
_CONTROL_FLOW = ("while", "conditional", "call", "async-start")


class Counts(NamedTuple):
    """A launch is a fusion or a copy. A loop's body and condition count once.

    The loops are those whose length depends on the data, for which the host waits on every turn.
    """

    launches: int
    launches_in_loops: int
    loops: int
    nested_loops: int
    library_calls: int


def count(text):
    found = list(_instructions(text))
    launches = [depth for operation, depth, _ in found if operation in ("fusion", "copy")]
    loops = [depth for _, depth, line in found if _is_open_loop(line)]
    return Counts(
        launches=len(launches),
        launches_in_loops=sum(depth > 0 for depth in launches),
        loops=len(loops),
        nested_loops=sum(depth > 0 for depth in loops),
        library_calls=sum(operation == "custom-call" for operation, _, _ in found),
    )


def _instructions(text):
    """Each instruction outside the fused computations, with the open loops around it."""
    matches = list(_COMPUTATION.finditer(text))
    bodies = {match[2]: match[3].splitlines() for match in matches}

    def walk(name, depth):
        for line in bodies[name]:
            operation = _operation(line)
            yield operation, depth, line
            if operation in _CONTROL_FLOW:
                for called in re.findall(r"%([\w.-]+)", " ".join(_CALLED.findall(line))):
                    yield from walk(called, depth + _is_open_loop(line))

    return walk(next(match[2] for match in matches if match[1]), 0)


def _operation(line):
    match = _OPERATION.search(line)
    return match and match[1]


def _is_open_loop(line):
    return _operation(line) == "while" and "known_trip_count" not in line
