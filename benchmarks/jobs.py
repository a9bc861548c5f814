"""The jobs of an accelerator, each by the library and in plain JAX.

`make check-cuda` compiles them, and `make bench-gpu` runs some of them.
"""

import functools
from collections.abc import Callable, Iterator
from typing import Any, Literal, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

import npri_jax as npri
from benchmarks import plain

Function = Callable[..., Any]
Kind = Literal["estimate", "error", "bootstrap"]
"""A gradient counts as an estimate."""


class Sizes(NamedTuple):
    values: int = 2**24
    """In a batch."""
    lengths: tuple[int, ...] = 16, 50, 384, 1000
    """Of its rows. One sample of all the values is taken too."""
    grouped_rows: int = 2_000_000
    groups: int = 3000
    resampled: int = 2000
    resamples: int = 4999


FULL = Sizes()
SMALL = Sizes(6000, (16, 300), 6000, 20, 200, 999)
"""For a CPU to try the jobs on."""


class Job(NamedTuple):
    name: str
    kind: Kind
    ours: Function
    plain: Function
    shape: tuple[int, ...]
    second: Literal["weights", "ranks", "mask", "ids"] | None = None
    """What the argument after the values holds, if there is one."""
    groups: int = 0

    def arguments(self, dtype: type[np.floating]) -> list[np.ndarray]:
        rng = np.random.default_rng(0)
        x = rng.gamma(2, size=self.shape).astype(dtype)
        if self.second is None:
            return [x]
        if self.second == "ids":
            chances = rng.lognormal(0, 0.7, self.groups)
            ids = rng.choice(self.groups, self.shape, p=chances / chances.sum())
            return [x, ids.astype(np.int32)]
        others = rng.uniform(0.5, 2, self.shape).astype(dtype)
        return [x, others > 0.7 if self.second == "mask" else others]

    def argument_types(self, dtype: type[np.floating]) -> list[type]:
        others = {None: [], "ids": [np.int32], "mask": [np.bool_]}
        return [dtype, *others.get(self.second, [dtype])]

    def check(self, ours: Any, peer: Any) -> None:
        """That the two sides have done the same job."""
        ours, peer = np.asarray(ours), np.asarray(peer)
        assert ours.shape == peer.shape, self.name
        if self.kind == "bootstrap":
            # They draw different resamples, and centre them a little differently.
            assert np.abs(ours - peer).max() < 0.2 * (peer[1] - peer[0]), self.name
            return
        # In float32, the peers' own sums lose digits, and their slopes differ at ties.
        is_double = ours.dtype == np.float64
        tolerance = (1e-8 if is_double else 1e-3) * np.abs(peer).max()
        misses = ~(np.abs(ours - peer) <= tolerance)
        assert misses.mean() <= (0 if is_double else 1e-3), self.name


def _gradient(function: Function) -> Function:
    return jax.grad(lambda *arguments: jnp.nansum(function(*arguments)))


def _with_gradient(job: Job) -> Iterator[Job]:
    yield job
    name = job.name.replace(",", ", gradient,", 1)
    yield job._replace(name=name, ours=_gradient(job.ours), plain=_gradient(job.plain))


def _estimate(index: npri.Index, keyword: str = "", **options: Any) -> Function:
    """`keyword` takes the second argument."""

    def run(x: jax.Array, *second: jax.Array) -> jax.Array:
        return npri.estimate(
            index, x, **dict(zip([keyword], second, strict=False)), **options
        )

    return run


def _rectangles(sizes: Sizes) -> Iterator[Job]:
    def pairs(kernel: Function) -> Function:
        return functools.partial(plain.by_pairs, kernel)

    every = *sizes.lengths, sizes.values
    few = sizes.lengths[1], sizes.lengths[-1]
    gini = npri.Gini()
    # Plain JAX cannot take all the pairs of one long sample.
    cases = [
        ("gini", _estimate(gini), plain.gini, every, None),
        ("scv", _estimate(npri.SCV()), plain.scv, sizes.lengths, None),
        ("theil", _estimate(npri.Theil()), plain.theil, every, None),
        ("mth-gini:3", _estimate(npri.MthGini(3)), plain.range_of_three, few, None),
        ("palma", _estimate(npri.Palma()), plain.palma, (*few, sizes.values), None),
        ("shannon", _estimate(npri.Shannon()), pairs(plain.shannon_kernel), few, None),
        ("power:1.7", _estimate(npri.Power(1.7)), pairs(plain.power_kernel), few, None),
        (
            "indicator:0.3",
            _estimate(npri.Indicator(0.3)),
            pairs(plain.indicator_kernel),
            few,
            None,
        ),
        ("atkinson:2", _estimate(npri.Atkinson(2)), plain.atkinson, few, None),
        ("hoover", _estimate(npri.Hoover()), plain.hoover, few, None),
        (
            "p90/p10",
            _estimate(npri.QuantileRatio(0.9, 0.1)),
            plain.decile_ratio,
            few,
            None,
        ),
        (
            "concentration",
            _estimate(npri.Concentration(), "rank_by"),
            plain.concentration,
            few,
            "ranks",
        ),
        (
            "weighted gini",
            _estimate(gini, "weights"),
            plain.weighted_gini,
            (*few, sizes.values),
            "weights",
        ),
        (
            "weighted theil",
            _estimate(npri.Theil(), "weights"),
            plain.weighted_theil,
            few,
            "weights",
        ),
        ("masked gini", _estimate(gini, "domain"), plain.masked_gini, few, "mask"),
    ]
    for name, ours, peer, lengths, second in cases:
        for n in lengths:
            shape = sizes.values // n, n
            yield from _with_gradient(
                Job(f"{name}, n = {n:,}", "estimate", ours, peer, shape, second)
            )


def _errors(sizes: Sizes) -> Iterator[Job]:
    cases = [
        (npri.Gini(), plain.gini_error),
        (npri.SCV(), plain.scv_error),
        (npri.Theil(), plain.theil_error),
        (npri.Palma(), plain.palma_error),
    ]
    for index, peer in cases:
        for method in ("delta", "jackknife"):
            for n in (50, sizes.lengths[-1]):
                yield Job(
                    f"{index}, {method} error, n = {n:,}",
                    "error",
                    functools.partial(npri.standard_error, index, method=method),
                    functools.partial(peer, method=method),
                    (sizes.values // n, n),
                )


def _groups(sizes: Sizes) -> Iterator[Job]:
    count = sizes.groups
    data = (sizes.grouped_rows,), "ids", count
    options = {"n_groups": count, "on_invalid": "nan"}
    cases = [
        (npri.Theil(), plain.group_theil),
        (npri.Hoover(), plain.group_hoover),
        (npri.Gini(), plain.group_gini),
        (npri.Palma(), plain.group_palma),
    ]
    for index, peer in cases:
        ours = _estimate(index, "groups", **options)
        by_peer = functools.partial(peer, count=count)
        name = f"{index}, {count:,} groups"
        yield from _with_gradient(Job(name, "estimate", ours, by_peer, *data))

    def error(x: jax.Array, ids: jax.Array, method: str) -> jax.Array:
        return npri.standard_error(
            npri.Theil(), x, groups=ids, method=method, **options
        )

    for method in ("delta", "jackknife"):
        yield Job(
            f"theil, {method} error, {count:,} groups",
            "error",
            functools.partial(error, method=method),
            functools.partial(plain.group_theil_error, count=count, method=method),
            *data,
        )


def _bootstraps(sizes: Sizes) -> Iterator[Job]:
    def limits(index: npri.Index, method: str, x: jax.Array) -> jax.Array:
        found = npri.confidence_interval(
            index, x, method=method, n_resamples=sizes.resamples
        )
        return jnp.stack([found.low, found.high])

    cases = [
        (npri.Gini(), plain.gini, plain.gini_error),
        (npri.Theil(), plain.theil, plain.theil_error),
        (npri.SCV(), plain.scv, plain.scv_error),
    ]
    for index, estimate, error in cases:
        peers = {
            "percentile": functools.partial(plain.percentile_interval, estimate),
            "studentized": functools.partial(
                plain.studentized_interval, estimate, error
            ),
        }
        for method, peer in peers.items():
            yield Job(
                f"{index}, {method} bootstrap, n = {sizes.resampled:,}",
                "bootstrap",
                functools.partial(limits, index, method),
                functools.partial(peer, count=sizes.resamples),
                (sizes.resampled,),
            )


def jobs(sizes: Sizes = FULL) -> dict[str, Job]:
    makers = _rectangles, _errors, _groups, _bootstraps
    return {job.name: job for make in makers for job in make(sizes)}
