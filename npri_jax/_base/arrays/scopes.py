"""The settings under which JAX works on NumPy input, whatever the caller has set."""

import contextlib
import functools
import os
import threading
from collections.abc import Callable, Iterator
from typing import Any, cast

import jax
import numpy as np

from npri_jax._base.arrays.compiling import tile_jit
from npri_jax._base.arrays.library import F, on_host
from npri_jax._base.target import (
    Target,
    compiling_for,
)


@contextlib.contextmanager
def numpy_rules() -> Iterator[None]:
    """NumPy's broadcasting and promotion, however strict the caller has made JAX."""
    with jax.numpy_rank_promotion("allow"), jax.numpy_dtype_promotion("standard"):
        yield


@contextlib.contextmanager
def own_function_rules() -> Iterator[None]:
    """For tracing a user's function. An accelerator would round its products."""
    with numpy_rules(), jax.default_matmul_precision("highest"):
        yield


def _host_device() -> tuple[jax.Device | str | None, Target]:
    """Where to compute on NumPy input. Naming a platform does not start it."""
    default = jax.default_device.value
    allowed_platforms = getattr(jax.config, "jax_platforms", None) or "cpu"
    if "cpu" not in allowed_platforms:
        return default, Target.ACCELERATOR
    default_is_cpu = getattr(default, "platform", None) == "cpu"
    return (default if default_is_cpu else "cpu"), Target.CPU


@contextlib.contextmanager
def host_scope() -> Iterator[None]:
    """Eager float64 on the CPU for this thread, outside any trace that the caller is
    in."""
    device, target = _host_device()
    with (
        jax.core.eval_context(),
        jax.enable_x64(True),
        np.errstate(all="ignore"),
        numpy_rules(),
        jax.default_device(device),
        compiling_for(target),
    ):
        yield


_had_started = threading.Event()
"""Whether JAX had started when this process last forked."""
_forked_from_jax = threading.Event()


def _before_fork() -> None:
    # JAX cannot be asked whether it has started, except in ways that start it. But once
    # it has, it refuses another number of devices.
    devices = jax.config.values["jax_num_cpu_devices"]
    another_number = abs(devices) + 1  # the default is -1
    try:
        jax.config.update("jax_num_cpu_devices", another_number)
    except RuntimeError:
        _had_started.set()
    else:
        jax.config.update("jax_num_cpu_devices", devices)


def _in_the_child() -> None:
    if _had_started.is_set():
        _forked_from_jax.set()


if hasattr(os, "register_at_fork"):
    os.register_at_fork(before=_before_fork, after_in_child=_in_the_child)


def can_compile() -> bool:
    """Whether XLA can run in this process.

    One that was forked after JAX had started lacks JAX's threads, and would wait for
    them forever.
    """
    return not _forked_from_jax.is_set()


def require_xla() -> None:
    if not can_compile():
        raise RuntimeError(
            "This needs JAX, which hangs in a process that was forked after JAX had "
            "started. "
            'Start workers with multiprocessing.get_context("spawn").'
        )


def via_xla(*static: str) -> Callable[[F], F]:
    """Let a pure JAX function take and return NumPy too. `static` names its static
    arguments."""

    def decorate(function: F) -> F:
        compiled = tile_jit(function, static_argnames=static)

        @functools.wraps(function)
        def call(*args: Any, **kwargs: Any) -> Any:
            if not on_host(args, kwargs):
                return function(*args, **kwargs)
            require_xla()
            with host_scope():
                return jax.tree.map(np.asarray, compiled(*args, **kwargs))

        return cast(F, call)

    return decorate
