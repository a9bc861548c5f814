"""Timing and measuring."""

import dataclasses
import resource
import statistics
import subprocess
import sys
import time
from collections.abc import Callable
from pathlib import Path
from typing import Any

import jax

Rows = list[dict[str, Any]]


class Unavailable(Exception):
    """A peer is not installed."""


@dataclasses.dataclass
class Timed:
    """A result whose time the peer measured itself."""

    result: Any
    seconds: float


@dataclasses.dataclass
class Race:
    work: str
    target: float | None
    ours: Callable[[], Any]
    peers: Callable[[], dict[str, Callable[[], Any]]]
    """Built late, so that the peers' memory is not counted as ours. The fastest one is
    reported."""
    check: Callable[[Any, Any], None]
    rounds: int = 15


def timed(function: Callable[[], Any]) -> Timed:
    started = time.perf_counter()
    result = jax.block_until_ready(function())
    return (
        result
        if isinstance(result, Timed)
        else Timed(result, time.perf_counter() - started)
    )


def interleaved(
    functions: list[Callable[[], Any]], rounds: int, pause: float = 0.15
) -> list[float]:
    """Median seconds.

    A pause lets the spinning worker threads of one side leave the cores to the next. It
    also lets cores and caches go cold, so a short job is then run again, and that run
    counts.
    """
    times: list[list[float]] = [[] for _ in functions]
    for _ in range(rounds):
        for function, seconds in zip(functions, times, strict=True):
            time.sleep(pause)
            first = timed(function).seconds
            seconds.append(
                first if first > 0.5 or not pause else timed(function).seconds
            )
    return [statistics.median(seconds) for seconds in times]


def peak_megabytes() -> float:
    """Of this process. Linux's rusage would include the parent's peak."""
    status = Path("/proc/self/status")
    if status.exists():
        return int(status.read_text().partition("VmHWM:")[2].split()[0]) / 1024
    return resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 2**20


class Compilations:
    """Counts XLA compilations, and the seconds spent tracing, lowering and
    compiling."""

    def __init__(self) -> None:
        self.count, self._spans = 0, []
        jax.monitoring.register_event_time_span_listener(self._record)

    def _record(self, event: str, start: float, end: float, **_: Any) -> None:
        if "/compile/" in event:
            self.count += event.endswith("backend_compile_duration")
            self._spans.append((start, end))

    @property
    def seconds(self) -> float:
        total = reached = 0.0
        for start, end in sorted(self._spans):  # spans nest, and overlap across threads
            total = total + max(0, end - max(start, reached))
            reached = max(reached, end)
        return total


def measure(
    name: str,
    value: float,
    limit: float | None,
    detail: str = "",
    at_least: bool = False,
) -> dict[str, Any]:
    if limit is None:
        return {
            "measure": name,
            "value": float(value),
            "target": None,
            "met": None,
            "detail": detail,
        }
    met = value >= limit if at_least else value <= limit
    return {
        "measure": name,
        "value": float(value),
        "target": f"{'≥' if at_least else '≤'} {limit}",
        "met": bool(met),
        "detail": detail,
    }


def run(race: Race) -> dict[str, Any]:
    compilations = Compilations()
    ours = timed(race.ours).result
    row = {"compile_s": compilations.seconds, "peak_mb": round(peak_megabytes())}
    peers = race.peers()
    for peer in peers.values():
        race.check(ours, timed(peer).result)
    own, *others = interleaved([race.ours, *peers.values()], race.rounds)
    seconds, name = min(zip(others, peers, strict=True))
    times = {
        "ours_ms": own * 1e3,
        "peer_ms": seconds * 1e3,
        "ratio": seconds / own,
        "target": race.target,
    }
    return {
        "work": race.work,
        "peer": name,
        **times,
        "met": race.target and seconds / own >= race.target,
        **row,
    }


def python(*arguments: str, **options: Any) -> str:
    return subprocess.check_output(
        [sys.executable, *arguments],
        text=True,
        cwd=Path(__file__).parents[1],
        **options,
    )
