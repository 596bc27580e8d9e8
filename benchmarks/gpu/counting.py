"""What a compiled program asks of a GPU, read from its optimised HLO text."""

import re
from typing import NamedTuple

import numpy as np

_COMPUTATION = re.compile(r"^(ENTRY )?%([\w.-]+) .*\{\n((?:.*\n)*?)\}", re.M)
_OPERATION = re.compile(r" = .*?[\])}] ([a-z-]+)\(")
_CALLED = re.compile(r"(?:condition|body|to_apply|\w+_computations?|calls)=(\{.*?\}|%[\w.-]+)")
_KNOWN_TURNS = re.compile(r'"known_trip_count":\{"n":"(\d+)"')
_LOOP_NAME = re.compile(r'op_name="[^"]*\b(loop\d+)\b')
_LAUNCH, _WAIT, _LIBRARY_CALL = np.eye(3)


class Counts(NamedTuple):
    """A launch is a fusion or a copy. The host waits at each branch and each open loop's test."""

    launches: int
    waits: int
    library_calls: int


def count(text, turns, repeats=1):
    """The counts of one run. A branch counts as its costliest side.

    `turns` has those of the open loops by name. The outermost turn `repeats` times as often.
    """
    matches = list(_COMPUTATION.finditer(text))
    bodies = {match[2]: match[3].splitlines() for match in matches}

    def of_computation(name, repeats=1):
        return sum(of_instruction(line, repeats) for line in bodies[name])

    def of_instruction(line, repeats):
        operation = (match := _OPERATION.search(line)) and match[1]
        called = re.findall(r"%([\w.-]+)", " ".join(_CALLED.findall(line)))
        if operation == "while":
            test, body = map(of_computation, called)
            if known := _KNOWN_TURNS.search(line):
                return int(known[1]) * body
            times = repeats * turns[_LOOP_NAME.search(line)[1]]
            return times * body + (times + 1) * (test + _WAIT)
        if operation == "conditional":
            return _WAIT + max(map(of_computation, called), key=sum)
        if operation in ("call", "async-start"):
            return of_computation(called[0], repeats)
        is_launch = operation in ("fusion", "copy")
        return is_launch * _LAUNCH + (operation == "custom-call") * _LIBRARY_CALL

    entry = next(match[2] for match in matches if match[1])
    return Counts(*map(round, of_computation(entry, repeats)))
