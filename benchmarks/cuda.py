"""Compile the main programs with XLA's CUDA compiler, for an A100 that need not exist:
`make check-cuda`.

It shows how each is laid out. Nothing runs, so it says nothing about speed.
"""

import os
import sys
import time

import jax
import numpy as np
from jax.experimental import topologies
from jax.sharding import SingleDeviceSharding

from benchmarks.loops import loops
from benchmarks.programs import programs
from npri_jax._output.tables import as_text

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


def main() -> None:
    jax.config.update("jax_platforms", "cpu")
    jax.config.update("jax_enable_x64", True)
    os.environ.setdefault("TF_CPP_MIN_LOG_LEVEL", "3")
    sharding = SingleDeviceSharding(absent_device())
    rows = []
    for name, program in programs().items():
        if sys.argv[1:] and not any(word in name for word in sys.argv[1:]):
            continue
        started = time.perf_counter()
        argument = jax.ShapeDtypeStruct(program.shape, np.float64, sharding=sharding)
        compiled = jax.jit(program.function).lower(argument).compile()
        found = loops(compiled.as_text())
        scratch = compiled.memory_analysis().temp_size_in_bytes
        longest = max(found, key=lambda loop: loop.steps or 0, default=None)
        narrow = [loop for loop in found if loop.width < min(2**19, program.job)]
        row = {
            "program": name,
            "steps": longest and longest.steps,
            "width": longest and longest.width,
        }
        row |= {
            "branches": sum(loop.branches for loop in found),
            "narrow": len(narrow),
            "scratch_mb": scratch >> 20,
        }
        rows.append(row | {"compile_s": round(time.perf_counter() - started)})
    print(
        "Steps and width are those of the longest loop. `branches` and `narrow` count "
        "loops that are at fault.\n"
    )
    print(as_text(rows))
    sys.exit(
        any(
            row["branches"] or row["narrow"] or row["scratch_mb"] > 4000 for row in rows
        )
    )


if __name__ == "__main__":
    main()
