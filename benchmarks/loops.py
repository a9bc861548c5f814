"""The sequential steps of an XLA program, read from its text."""

import functools
import re
from typing import NamedTuple

from benchmarks.kernels import arrays_in, computations, result_and_operation

_PLUMBING = {
    "parameter",
    "get-tuple-element",
    "tuple",
    "dynamic-update-slice",
    "copy",
    "bitcast",
    "constant",
}
_PLUMBING |= {"while", "call", "fusion", "conditional", "opt-barrier", "reshape"}


class Loop(NamedTuple):
    steps: int | None
    """None if that is known only at run time."""
    width: int
    """The elements of the largest array that a step computes."""
    branches: bool


def loops(text: str) -> list[Loop]:
    """Of HLO text, before or after compilation. Nested loops are listed too."""
    bodies = computations(text)

    @functools.cache
    def contents(name: str) -> tuple[int, bool]:
        width = 0
        branches = False
        for line in bodies[name]:
            result, operation = result_and_operation(line)
            if operation not in _PLUMBING:
                width = max([width, *(size for _, size in arrays_in(result))])
            inner = [
                contents(callee)
                for callee in re.findall(r"(?:calls|to_apply|body)=%?([\w.-]+)", line)
            ]
            width = max([width, *(found[0] for found in inner)])
            branches |= operation == "conditional" or any(found[1] for found in inner)
        return width, branches

    def steps(line: str, condition: str) -> int | None:
        known = re.findall(r"known_trip_count\W+n\W+(\d+)", line) or re.findall(
            r"constant\((\d+)\)", "".join(bodies[condition])
        )
        return int(known[0]) if len(known) == 1 else None

    whiles = re.finditer(
        r"^.* while\(.*condition=%?([\w.-]+), body=%?([\w.-]+).*$", text, re.MULTILINE
    )
    return [Loop(steps(found[0], found[1]), *contents(found[2])) for found in whiles]
