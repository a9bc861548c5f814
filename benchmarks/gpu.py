"""The library on a GPU, against plain JAX and PyTorch: `make bench-gpu`.

With --dry-run, a CPU runs the same programs on small data. That checks the results, and
its times mean nothing.
"""

import argparse
import functools
import importlib
import importlib.util
import sys
import time
from collections.abc import Callable, Iterator
from typing import Any, NamedTuple

import jax
import numpy as np

import npri_jax as npri
from benchmarks import plain
from benchmarks.harness import interleaved, timed
from benchmarks.jobs import FULL, SMALL, Job, Sizes, jobs
from npri_jax._base.output.tables import as_text
from npri_jax._base.target import Target, compiling_for

Call = Callable[[], Any]
Row = dict[str, Any]
_SECONDS = 420
"""No race starts later than this, so that the whole run fits in 8 minutes."""
_SHORT_ROW = 200
_STUDY_N = 50


class Torch(NamedTuple):
    """PyTorch's side of the races."""

    peers: Any
    device: str

    def call(self, function: Callable[..., Any], arrays: list[np.ndarray]) -> Call:
        torch = self.peers.torch
        tensors = [torch.tensor(array, device=self.device) for array in arrays]

        def run() -> Any:
            result = function(*tensors)
            if self.device == "cuda":
                torch.cuda.synchronize()
            return result

        return run

    def function_for(self, job: Job, sizes: Sizes) -> Callable[..., Any] | None:
        index = job.name.partition(",")[0]
        if job.kind == "bootstrap":
            return functools.partial(self.peers.gini_percentiles, count=sizes.resamples)
        if job.kind == "error" or index not in ("gini", "theil"):
            return None
        function = getattr(self.peers, f"group_{index}" if job.groups else index)
        if job.groups:
            function = functools.partial(function, count=job.groups)
        return self.peers.gradient(function) if "gradient" in job.name else function


def _chosen(sizes: Sizes) -> list[Job]:
    """Few enough to compile in the time."""
    sizes = sizes._replace(lengths=(16, 50, _SHORT_ROW, sizes.lengths[-1]))
    every = jobs(sizes)
    longest = f"n = {sizes.lengths[-1]:,}"
    cases = [f"gini, n = {n:,}" for n in sizes.lengths]
    cases += [f"theil, {longest}", "scv, n = 50", f"weighted gini, {longest}"]
    cases += [f"{index}, {sizes.groups:,} groups" for index in ("gini", "theil")]
    names = [
        name for case in cases for name in (case, case.replace(",", ", gradient,", 1))
    ]
    names += [f"gini, jackknife error, {longest}"]
    names += [f"gini, percentile bootstrap, n = {sizes.resampled:,}"]
    return [every[name] for name in names]


def _bandwidth(values: int) -> float:
    """The bytes that the device reads and writes in a second, as it copies an array."""
    x = jax.numpy.ones(16 * values, np.float32)
    copy = functools.partial(jax.jit(lambda x: x + 1), x)
    timed(copy)
    return 2 * x.nbytes / interleaved([copy], 9, pause=0)[0]


def _race(
    name: str, calls: dict[str, Call], check: Callable[[Any, Any], None], target: float
) -> tuple[Row, Any]:
    """`calls` has ours, and then the peers. The target is against plain JAX."""
    ours, *peers = map(timed, calls.values())
    for peer in peers:
        on_host = peer.result.cpu() if hasattr(peer.result, "cpu") else peer.result
        check(ours.result, on_host)
    seconds = dict(
        zip(calls, interleaved(list(calls.values()), 9, pause=0), strict=True)
    )
    own = seconds.pop("ours")
    row = {"job": name, "ms": 1e3 * own, "compile_s": ours.seconds - own}
    row |= {
        f"over_{peer}": seconds[peer] / own if peer in seconds else None
        for peer in ("jax", "torch")
    }
    return row | {"target": target, "met": seconds["jax"] / own >= target}, ours.result


def _of_job(
    job: Job,
    dtype: type[np.floating],
    sizes: Sizes,
    torch: Torch | None,
    bandwidth: float,
) -> Row:
    arrays = job.arguments(dtype)
    on_device = jax.device_put(arrays)
    calls = {
        side: functools.partial(jax.jit(function), *on_device)
        for side, function in (("ours", job.ours), ("jax", job.plain))
    }
    if torch and (function := torch.function_for(job, sizes)):
        calls["torch"] = torch.call(function, arrays)
    is_short_gini = (
        job.name.startswith("gini")
        and job.kind == "estimate"
        and job.shape[-1] <= _SHORT_ROW
    )
    row, result = _race(job.name, calls, job.check, 3 if is_short_gini else 1)
    # The least that any program must move is its input and its result.
    moved = sum(array.nbytes for array in arrays) + result.nbytes
    return row | {"bandwidth_%": 100 * moved / (1e-3 * row["ms"] * bandwidth)}


def _of_study(dtype: type[np.floating], sizes: Sizes, torch: Torch | None) -> Row:
    replicates = 4 * sizes.values // _STUDY_N
    errors = []

    def ours() -> float:
        options = {"n_replicates": replicates, "key": 0, "dtype": dtype.__name__}
        (row,) = npri.simulate("gini", "gamma:3", _STUDY_N, **options).rows()
        errors.append(row["rmse"] / replicates**0.5)
        return row["true_value"] + row["bias"]

    def check(own: float, peer: Any) -> None:
        assert abs(own - float(peer)) < 4 * 2**0.5 * errors[0]

    by_jax = jax.jit(plain.gini_study, static_argnums=(1, 2, 3))
    calls = {
        "ours": ours,
        "jax": lambda: by_jax(jax.random.key(0), replicates, _STUDY_N, dtype),
    }
    if torch:
        study = functools.partial(
            torch.peers.gini_study, replicates=replicates, n=_STUDY_N
        )
        calls["torch"] = torch.call(study, [np.array(3, dtype)])
    row, _ = _race(f"gini study, {replicates:,} × {_STUDY_N}", calls, check, 5)
    return row | {"bandwidth_%": None}


def races(sizes: Sizes, torch_device: str) -> Iterator[Row]:
    """Float32 comes first, and within each type the study."""
    torch = None
    if importlib.util.find_spec("torch"):
        torch = Torch(importlib.import_module("benchmarks.torch_peers"), torch_device)
        torch.peers.torch.manual_seed(0)
    else:
        print("PyTorch is not installed, and so is no peer.", file=sys.stderr)
    bandwidth = _bandwidth(sizes.values)
    print(f"A copy moves {bandwidth / 1e9:,.0f} GB/s.")
    for dtype in (np.float32, np.float64):
        runs = [functools.partial(_of_study, dtype, sizes, torch)]
        runs += [
            functools.partial(_of_job, job, dtype, sizes, torch, bandwidth)
            for job in _chosen(sizes)
        ]
        for run in runs:
            with jax.enable_x64(dtype == np.float64):
                row = run()
            yield {"type": dtype.__name__} | row


def main(arguments: list[str] | None = None) -> None:
    parser = argparse.ArgumentParser(
        prog="python -m benchmarks.gpu", description=__doc__
    )
    parser.add_argument("--dry-run", action="store_true")
    is_dry = parser.parse_args(arguments).dry_run
    device = jax.devices("cpu" if is_dry else "gpu")[0]
    print(f"JAX {jax.__version__} on {device.device_kind}.")

    started = time.monotonic()
    rows = []
    with jax.default_device(device), compiling_for(Target.ACCELERATOR):
        for row in races(SMALL if is_dry else FULL, "cpu" if is_dry else "cuda"):
            rows.append(
                {
                    name: f"{v:.2f}" if isinstance(v, float) else v
                    for name, v in row.items()
                }
            )
            if time.monotonic() - started > _SECONDS:
                print("The time is up, and any further races are left out.")
                break
    print("`over_jax` and `over_torch` say how many times as long each peer takes.\n")
    print(as_text(rows))


if __name__ == "__main__":
    main()
