"""The kernels that a compiled XLA program launches, read from its text."""

import functools
import math
import re
from typing import NamedTuple

_NO_LAUNCH = {
    "add-dependency",
    "after-all",
    "bitcast",
    "constant",
    "get-tuple-element",
    "opt-barrier",
    "parameter",
    "tuple",
}


class Launches(NamedTuple):
    kernels: int = 0
    written: int = 0
    """The bytes in the kernels' results. A result that is updated in place counts
    whole."""

    def plus(self, other: "Launches", times: int = 1) -> "Launches":
        kernels = self.kernels + times * other.kernels
        return Launches(kernels, self.written + times * other.written)


def computations(text: str) -> dict[str, list[str]]:
    """Of HLO text: each computation's instructions, by its name."""
    blocks = re.findall(
        r"^(?:ENTRY )?%?([\w.-]+)[^\n]*\{\n(.*?)^\}", text, re.MULTILINE | re.DOTALL
    )
    return {name: body.splitlines() for name, body in blocks}


def result_and_operation(instruction: str) -> tuple[str, str]:
    return re.search(r" = (.*?) ([a-z][\w-]*)\(", instruction).groups()


def arrays_in(result: str) -> list[tuple[str, int]]:
    """The type of each, and its number of elements."""
    return [
        (kind, math.prod(int(size) for size in shape.split(",") if size))
        for kind, shape in re.findall(r"(\w+)\[([\d,]*)\]", result)
    ]


def _bytes(result: str) -> int:
    # A type is named for its bits, as f32 is, but for `pred`.
    return sum(
        elements * (1 if kind == "pred" else int(kind[1:]) // 8)
        for kind, elements in arrays_in(result)
    )


def _callees(instruction: str, role: str) -> list[str]:
    """`role` is a pattern. Each attribute that it fits has one name, or a list."""
    named = re.findall(rf"\b{role}=(\{{[^}}]*\}}|[%\w.-]+)", instruction)
    return re.findall(r"[\w.-]+", " ".join(named))


def launches(text: str) -> Launches:
    """A loop's body counts once for each trip, and a branch by its cheaper side.

    A loop whose trips are known only at run time counts once. A sort is one kernel.
    """
    bodies = computations(text)

    @functools.cache
    def of_computation(name: str) -> Launches:
        found = Launches()
        for line in bodies[name]:
            result, operation = result_and_operation(line)
            if operation == "while":
                trips = re.findall(r"known_trip_count\W+n\W+(\d+)", line) or [1]
                (body,) = _callees(line, "body")
                found = found.plus(of_computation(body), int(trips[0]))
            elif operation == "conditional":
                sides = _callees(line, r"\w+_computations?")
                found = found.plus(min(map(of_computation, sides)))
            elif operation == "call":
                (callee,) = _callees(line, "to_apply")
                found = found.plus(of_computation(callee))
            elif operation not in _NO_LAUNCH and not operation.endswith("-done"):
                found = found.plus(Launches(1, _bytes(result)))
        return found

    return of_computation(re.search(r"^ENTRY %?([\w.-]+)", text, re.MULTILINE)[1])
