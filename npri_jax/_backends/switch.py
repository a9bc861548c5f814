"""Turning shortcuts off, and seeing which were taken. For tests and benchmarks.

Both act on the whole process, since a job may run on several threads. A traced job
chooses its shortcuts once, when it is compiled, so both also drop JAX's compiled code.
"""

import contextlib
from collections.abc import Iterator

import jax

_EVERY = "every shortcut"
_off: list[str] = []
_records: list[set[str]] = []


def is_on(name: str) -> bool:
    return name not in _off and _EVERY not in _off


def note_taken(name: str) -> None:
    for record in _records:
        record.add(name)


@contextlib.contextmanager
def switched_off(name: str = _EVERY) -> Iterator[None]:
    """Without this shortcut or, by default, without any."""
    _off.append(name)
    jax.clear_caches()
    try:
        yield
    finally:
        _off.pop()
        jax.clear_caches()


@contextlib.contextmanager
def recording() -> Iterator[set[str]]:
    """Gives a set that gains the name of each shortcut as it is taken."""
    _records.append(set())
    jax.clear_caches()
    try:
        yield _records[-1]
    finally:
        _records.pop()
