"""Where the code will run. It is chosen once, and all the code below reads it.

NumPy arrays are their own sign of it. Traced arrays do not know their device, so the
runner says which target it is tracing for, and JAX keeps the programs of each apart.
"""

from __future__ import annotations

import contextlib
import enum
from collections.abc import Callable
from types import ModuleType
from typing import Any, TypeVar

import jax
from jax import lax

from npri_jax._backends.accelerator import thresholds as accelerator_thresholds
from npri_jax._backends.cpu import thresholds as cpu_thresholds
from npri_jax._backends.numpy import thresholds as numpy_thresholds

T = TypeVar("T")


class Target(enum.Enum):
    NUMPY = "NumPy"
    CPU = "XLA on a CPU"
    ACCELERATOR = "an accelerator"

    @classmethod
    def of_platform(cls, platform: str) -> Target:
        """For XLA on a device of this platform."""
        return cls.CPU if platform == "cpu" else cls.ACCELERATOR

    @property
    def thresholds(self) -> ModuleType:
        """Code that serves several targets finds the same names in each one's."""
        return _THRESHOLDS[self]


_THRESHOLDS = {
    Target.NUMPY: numpy_thresholds,
    Target.CPU: cpu_thresholds,
    Target.ACCELERATOR: accelerator_thresholds,
}

_chosen = jax.make_user_context(default_value=None)
"""Unlike a context variable of Python's, it is part of the key of JAX's caches."""


def compiling_for(target: Target) -> contextlib.AbstractContextManager[Any]:
    """JAX code that this thread traces within is that target's, wherever it then runs.

    The tests use it to run an accelerator's programs on a CPU.
    """
    return _chosen(target)


def chosen_target() -> Target | None:
    return _chosen.value


def compiled_target() -> Target:
    """That of the JAX code being traced.

    Where none was chosen it is the accelerator, whose code is plain JAX and runs well
    enough anywhere. So nothing that was tuned for a CPU is taken by accident.
    """
    return _chosen.value or Target.ACCELERATOR


def target_of(*arrays: object) -> Target:
    """That of the code that works on these arrays."""
    if any(isinstance(array, jax.Array) for array in arrays):
        return compiled_target()
    return Target.NUMPY


def for_each_platform(program: Callable[[], T]) -> T:
    """`program()`, for the target that was chosen or else for the one that compiles it.

    It is then traced for both of XLA's targets, and only one trace is compiled.
    """
    if chosen_target() is not None:
        return program()

    def traced_for(target: Target) -> T:
        with compiling_for(target):
            return program()

    return lax.platform_dependent(
        cpu=lambda: traced_for(Target.CPU),
        default=lambda: traced_for(Target.ACCELERATOR),
    )
