"""Compile the main programs with XLA's CUDA compiler, for an A100 that need not exist:
`make check-cuda`.

It counts the kernels that each would launch, beside those of plain JAX. Nothing runs,
so it can show that a program is bad, but not that it is quick. Words on the command
line choose the programs whose names hold them.
"""

import functools
import sys
import time
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import numpy as np
from jax.experimental import topologies
from jax.sharding import Mesh, NamedSharding, PartitionSpec

from benchmarks.jobs import Job, jobs
from benchmarks.kernels import Launches, launches
from benchmarks.loops import loops
from benchmarks.programs import Program, one_round, programs
from npri_jax._base.output.tables import as_text
from npri_jax._study.engine.interface import InTrace
from npri_jax._study.plan.arguments import make_plan

A100 = {
    "core_count": 108,
    "fpus_per_core": 64,
    "clock_rate_ghz": 1.41,
    "threads_per_warp": 32,
    "threads_per_block_limit": 1024,
    "threads_per_core_limit": 2048,
    "registers_per_block_limit": 2**16,
    "registers_per_core_limit": 2**16,
    "shared_memory_per_block": 48 * 1024,
    "shared_memory_per_block_optin": 163 * 1024,
    "shared_memory_per_core": 164 * 1024,
    "l2_cache_size": 40 * 2**20,
    "device_memory_size": 85_100_068_864,
    "memory_bandwidth": 2_039_040_000_000,
    "block_dim_limit_x": 2**31 - 1,
    "block_dim_limit_y": 2**16 - 1,
    "block_dim_limit_z": 2**16 - 1,
}


@functools.cache
def absent_device() -> jax.Device:
    fields = " ".join(f"{name}: {value}" for name, value in A100.items())
    config = f"gpu_device_info {{ {fields} cuda_compute_capability {{ major: 8 }} }} "
    config += (
        'platform_name: "CUDA" runtime_version { major: 13 } dnn_version_info { '
        "major: 9 minor: 12 }"
    )
    return topologies.get_topology_desc(
        platform="cuda", target_config=config, topology="1x1x1"
    ).devices[0]


_BESIDE_PLAIN_JAX = """\
Beside plain JAX. An estimate or a gradient may take twice its kernels plus 4, and three
times its time to compile plus 1 s. Other jobs may take twice its kernels plus 10."""
_ALLOWED_KERNELS = {
    # XLA makes plain JAX's program one or a few kernels, which hold a row on the chip.
    # It does not do so with ours, which check and scale the rows too.
    "weighted theil": 11,
    "gini, jackknife error": 20,
    # Each sum over one long sample has a second kernel, which adds its parts.
    "palma, gradient, n = 16,777,216": 25,
}
"""For the jobs that miss their aim, by the start of their names: the most that pass."""
_MOST_SCRATCH_MB = 2**13
"""A quarter of the memory that the library assumes of an absent device."""


class Compiled(NamedTuple):
    text: str
    scratch_mb: int
    seconds: float
    """To trace, to lower and to compile."""

    @classmethod
    def of(
        cls, function: Callable[..., Any], shape: tuple[int, ...], types: list[type]
    ) -> "Compiled":
        return cls.at(function, *(jax.ShapeDtypeStruct(shape, t) for t in types))

    @classmethod
    def at(cls, function: Callable[..., Any], *examples: Any) -> "Compiled":
        """For arguments of the shapes and types that these have."""
        sharding = NamedSharding(Mesh([absent_device()], "device"), PartitionSpec())
        arguments = jax.tree.map(
            lambda a: jax.ShapeDtypeStruct(a.shape, a.dtype, sharding=sharding),
            jax.eval_shape(lambda *given: given, *examples),
        )
        jax.clear_caches()
        started = time.perf_counter()
        # Without a device, XLA must be told that it may sort with its own kernels.
        options = {"xla_gpu_deviceless_cub_mode": "DEVICELESS_CUB_WITH_FALLBACK"}
        program = jax.jit(function).lower(*arguments).compile(options)
        seconds = time.perf_counter() - started
        scratch = program.memory_analysis().temp_size_in_bytes
        return cls(program.as_text(), scratch >> 20, seconds)

    def columns(self, prefix: str = "") -> dict[str, Any]:
        kernels, written = launches(self.text)
        return {
            f"{prefix}kernels": kernels,
            f"{prefix}written_mb": written >> 20,
            f"{prefix}scratch_mb": self.scratch_mb,
            f"{prefix}compile_s": f"{self.seconds:.1f}",
        }


def _named(flags: dict[str, bool]) -> str:
    return " ".join(name for name, is_set in flags.items() if is_set)


def beside_plain_jax(job: Job) -> dict[str, Any]:
    """In float32, with JAX's 64-bit types off."""
    types = job.argument_types(np.float32)
    ours = Compiled.of(job.ours, job.shape, types)
    plain = Compiled.of(job.plain, job.shape, types)
    row = {"job": job.name, **ours.columns(), **plain.columns("plain_")}
    is_estimate = job.kind == "estimate"
    aim = 2 * row["plain_kernels"] + (4 if is_estimate else 10)
    misses = {
        "kernels": row["kernels"] > aim,
        "compile": is_estimate and ours.seconds > 3 * plain.seconds + 1,
    }
    allowed = [
        most for name, most in _ALLOWED_KERNELS.items() if job.name.startswith(name)
    ]
    # Times move with the machine's load, and so are no fault.
    faults = {
        "kernels": row["kernels"] > max([aim, *allowed]),
        "scratch": ours.scratch_mb > _MOST_SCRATCH_MB,
        # A sort counts as one kernel, yet costs more than all the others.
        "sorts": is_estimate and ours.text.count(" sort(") > 1,
    }
    return row | {"misses": _named(misses), "faults": _named(faults)}


def alone(name: str, program: Program) -> dict[str, Any]:
    """In float64. No step of a loop may branch, or leave the device mostly idle."""
    with jax.enable_x64(True):
        compiled = Compiled.of(program.function, program.shape, [np.float64])
    found = loops(compiled.text)
    faults = {
        "branch": any(loop.branches for loop in found),
        "narrow": any(loop.width < min(2**19, program.job) for loop in found),
        "scratch": compiled.scratch_mb > _MOST_SCRATCH_MB,
    }
    return {"program": name, **compiled.columns(), "faults": _named(faults)}


class _Counting(InTrace):
    """Compiles each step of a study for itself, as `simulate` does, and runs none."""

    def __init__(self) -> None:
        self.launches = Launches()

    def call(self, step: Any, static: Any, *arguments: Any) -> Any:
        function = functools.partial(step, static)
        self.launches = self.launches.plus(
            launches(Compiled.at(function, *arguments).text)
        )
        return jax.eval_shape(function, *arguments)


_ROUNDS = {
    "Gini study, n = 50": (("gini", 50, ()), {"bytes_per_value": 16}),
    "Theil study, n = 50": (("theil", 50, ()), {"bytes_per_value": 16}),
    "Gini study, n = 20": (("gini", 20, ()), {}),
    "Gini study, n = 1,000": (("gini", 1000, ()), {"bytes_per_value": 16}),
    "Gini study of the jackknife, n = 50": (("gini", 50, "jackknife"), {"kernels": 60}),
    "Theil study of the jackknife, n = 50": (
        ("theil", 50, "jackknife"),
        {"kernels": 60},
    ),
}
"""The index, the size and the intervals of each, and the most that it may take."""


def study_round(name: str) -> dict[str, Any]:
    """Of a long study in float64."""
    (index, n, intervals), limits = _ROUNDS[name]
    plan = make_plan(index, "gamma:3", n, 10**8, 0, intervals)
    counting = _Counting()
    with jax.enable_x64(True):
        _, values = one_round(plan, counting)
    kernels, written = counting.launches
    row = {"values": values, "kernels": kernels, "bytes_per_value": written / values}
    faults = {column: row[column] > most for column, most in limits.items()}
    return {"study": name, **row, "faults": _named(faults)}


def main() -> None:
    jax.config.update("jax_platforms", "cpu")

    def is_chosen(name: str) -> bool:
        return not sys.argv[1:] or any(word in name for word in sys.argv[1:])

    # The compiler's own start is no part of the first job's time.
    Compiled.of(jax.numpy.sort, (2, 2), [np.float32])
    tables = {
        _BESIDE_PLAIN_JAX: (
            beside_plain_jax(job) for job in jobs().values() if is_chosen(job.name)
        ),
        "With no plain program beside them.": (
            alone(*named) for named in programs().items() if is_chosen(named[0])
        ),
        "One round of a study.": map(study_round, filter(is_chosen, _ROUNDS)),
    }
    has_faults = False
    for title, rows in tables.items():
        if table := list(rows):
            print(f"{title}\n\n{as_text(table)}\n", flush=True)
            has_faults |= any(row["faults"] for row in table)
    sys.exit(has_faults)


if __name__ == "__main__":
    main()
