"""Spreading a study's tiles over devices and processes."""

from __future__ import annotations

import collections
import contextlib
import functools
import inspect
from collections.abc import Callable, Hashable, Iterator
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.sharding import Mesh, PartitionSpec
from jaxtyping import Float, PyTree, Shaped

from npri_jax._backends import catalogue as shortcuts
from npri_jax._base.arrays.compiling import tile_jit
from npri_jax._base.arrays.library import Array, T
from npri_jax._base.arrays.scopes import require_xla
from npri_jax._base.arrays.threads import Scope, core_count, threaded
from npri_jax._base.errors import InputError
from npri_jax._base.target import (
    Target,
    chosen_target,
    compiling_for,
)

_AXIS = "replicates"
_SPLIT = PartitionSpec(_AXIS)
_WHOLE = PartitionSpec()
_COMPILED: set[Hashable] = set()
"""The calls that have been made on a device, and so have been compiled for it."""
_SPARES: dict[Hashable, collections.deque[Array]] = collections.defaultdict(
    lambda: collections.deque(maxlen=8)
)
"""Buffers that no call is using, by device, shape and type. Few are kept, for
memory."""


@functools.lru_cache(maxsize=64)
def _compiled(step: Callable[..., Array], mesh: Mesh | None) -> Callable[..., Array]:
    """`step(static, shared, *by_tile)`, where each device takes its own tiles."""
    if mesh is None:
        # A step that has a parameter `spare` may write its result over that buffer.
        donated = {"spare"} & set(inspect.signature(step).parameters)
        return tile_jit(step, static_argnums=0, donate_argnames=tuple(donated))

    def sharded(
        static: Hashable, shared: PyTree, *by_tile: PyTree
    ) -> Shaped[Array, "..."]:
        on_each_device: Callable[..., Array] = jax.shard_map(
            functools.partial(step, static),
            mesh=mesh,
            in_specs=(_WHOLE, *[_SPLIT] * len(by_tile)),
            out_specs=_SPLIT,
            check_vma=False,
        )
        return on_each_device(shared, *by_tile)

    return tile_jit(sharded, static_argnums=0)


@functools.partial(jax.jit, static_argnums=0)
def _gather(
    mesh: Mesh, pieces: list[Float[Array, "tiles _"]]
) -> Float[Array, "all_tiles sums"]:
    """Every device's sums side by side, on every device."""

    def gather(pieces: list[Float[Array, "tiles _"]]) -> Float[Array, "all_tiles sums"]:
        return lax.all_gather(jnp.concatenate(pieces, axis=1), _AXIS, tiled=True)

    return jax.shard_map(
        gather, mesh=mesh, in_specs=_SPLIT, out_specs=_WHOLE, check_vma=False
    )(pieces)


def _default_devices() -> list[Any]:
    """`jax.default_device` is None, the name of a platform, or one device."""
    chosen: Any = jax.default_device.value
    if chosen is None or isinstance(chosen, str):
        return jax.devices(chosen)
    return [chosen] if jax.process_count() == 1 else jax.devices(chosen.platform)


class DeviceLayout:
    """The devices of a mesh, in a row. Only a few sums per tile pass between them."""

    def __init__(self, mesh: Mesh | None) -> None:
        if mesh is not None and not isinstance(mesh, Mesh):
            raise TypeError(
                f"mesh must be a jax.sharding.Mesh, not {type(mesh).__name__}."
            )
        require_xla()
        self.devices = _default_devices() if mesh is None else list(mesh.devices.flat)
        self.mesh = None
        """None for a single device."""
        if len(self.devices) > 1:
            self.mesh = Mesh(np.array(self.devices), (_AXIS,))
        self.target = chosen_target() or Target.of_platform(self.devices[0].platform)
        kinds = collections.Counter(device.device_kind for device in self.devices)
        self.name = ", ".join(
            f"{count} × {kind}".removeprefix("1 × ") for kind, count in kinds.items()
        )
        self._uses_threads = self.mesh is None and self.target is Target.CPU
        self.workers = core_count() if self._uses_threads else len(self.devices)
        processes = {device.process_index for device in self.devices}
        self.is_shared = processes != {jax.process_index()}
        """Whether other processes take part."""
        if self.is_shared and len(processes) != jax.process_count():
            raise InputError(
                "The mesh must hold devices of this process alone, or of every process."
            )
        self.sums_on_host = self.target is Target.CPU and not self.is_shared
        self.is_leader = not self.is_shared or jax.process_index() == 0
        """Whether this is the process that keeps the checkpoint."""

    @classmethod
    def local(cls) -> DeviceLayout:
        """One of this process's own devices, of the kind that a study would take."""
        process = jax.process_index()
        own = [one for one in _default_devices() if one.process_index == process]
        return cls(Mesh(np.array(own[:1]), (_AXIS,)))

    def call(
        self,
        step: Callable[..., Array],
        static: Hashable,
        shared: PyTree,
        *by_tile: PyTree,
    ) -> Shaped[Array, "..."]:
        """`step`, compiled for these devices."""
        return _compiled(step, self.mesh)(static, shared, *by_tile)

    def placed(self, data: T) -> T:
        """On a single accelerator, so that the calls that take it do not each send it.

        A CPU reads NumPy's arrays where they are, and a mesh lays them out at each
        call.
        """
        if self.mesh is not None or self.target is Target.CPU:
            return data
        with jax.enable_x64(True):  # or float64 would be rounded
            return jax.tree.map(self._placed_leaf, data)

    def _placed_leaf(self, leaf: object) -> object:
        """Python's numbers stay as they are, and so take the type of the others."""
        is_array = isinstance(leaf, np.ndarray | np.generic)
        return jax.device_put(leaf, self.devices[0]) if is_array else leaf

    @contextlib.contextmanager
    def as_default(self, scope: Scope) -> Iterator[None]:
        """A study's settings, with these devices as the default."""
        with (
            scope(),
            compiling_for(self.target),
            jax.default_device(None if self.mesh else self.devices[0]),
            jax.set_mesh(self.mesh),
        ):
            yield

    @contextlib.contextmanager
    def spare(
        self, shape: tuple[int, ...], dtype: np.dtype, count: int
    ) -> Iterator[list[Shaped[Array, "..."]]]:
        """A list of `count` buffers for steps to write over, or an empty list.

        Put each step's result in its buffer's place. XLA would clear a new buffer at
        every call, which a quick study notices.
        """
        if not (self._uses_threads and shortcuts.SPARE_BUFFERS.find(self.target, self)):
            yield []
            return
        pool = _SPARES[self.devices[0], shape, dtype]

        def take() -> Shaped[Array, "..."]:
            try:
                return pool.pop()
            except IndexError:  # another thread may empty the pool at any time
                return jax.device_put(np.empty(shape, dtype), may_alias=False)

        held = [take() for _ in range(count)]
        yield held
        pool.extend(held)

    def compile_side_by_side(
        self, calls: dict[Hashable, Callable[[], Array]], scope: Scope
    ) -> None:
        """Makes each call that is new on this device, for its compilation alone.

        Threads compile them at once, where a round would compile them in turn.
        """
        new = [key for key in calls if (self.devices[0], key) not in _COMPILED]

        def compile_one(key: Hashable) -> None:
            # In any other scope than a round's, JAX would compile it once more.
            with self.as_default(scope):
                calls[key]()

        if self._uses_threads and len(new) > 1:
            list(threaded(compile_one, new, contextlib.nullcontext))
        _COMPILED.update((self.devices[0], key) for key in new)

    def rounds(
        self,
        launch: Callable[[int], list[Array]],
        firsts: range,
        scope: Scope,
        used: int,
    ) -> Iterator[Float[np.ndarray, "used_tiles sums"]]:
        """What `launch` gives for each round, joined on the host, in order.

        A round starts at one of the replicates `firsts`. Only the first `used` rows of
        each device count.
        """

        def start(first: int) -> list[Float[Array, "_ _"]]:
            with self.as_default(scope):
                pieces = launch(first)
                return [_gather(self.mesh, pieces)] if self.is_shared else pieces

        def used_tiles(
            piece: Float[Array, "tiles sums"],
        ) -> Float[np.ndarray, "devices used sums"]:
            by_device = np.asarray(piece).reshape(len(self.devices), -1, piece.shape[1])
            return by_device[:, :used]

        def finish(
            pieces: list[Float[Array, "tiles _"]],
        ) -> Float[np.ndarray, "used_tiles sums"]:
            parts = list(map(used_tiles, pieces))
            side_by_side = np.concatenate(parts, axis=2, dtype=np.float64)
            return side_by_side.reshape(len(self.devices) * used, -1)

        if self._uses_threads:
            # XLA runs a loop over tiles on one core, so the cores take whole rounds.
            yield from threaded(
                lambda first: finish(start(first)), firsts, contextlib.nullcontext
            )
            return
        previous = None
        for first in firsts:
            current = start(first)  # dispatched before waiting for the round before
            if previous is not None:
                yield finish(previous)
            previous = current
        if previous is not None:
            yield finish(previous)

    def from_leader(self, text: str) -> str:
        """The first process's `text`, in every process."""
        if not self.is_shared:
            return text
        # Not broadcast_one_to_all: with JAX 0.12 its all-reduce can deadlock in Gloo.
        from jax.experimental.multihost_utils import process_allgather

        data = np.frombuffer(text.encode(), np.uint8)
        size = int(process_allgather(np.int32(len(data)))[0])
        return process_allgather(np.resize(data, size))[0].tobytes().decode()
