"""What each shortcut is worth, and what an index costs that has none."""

import functools
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from numpy.testing import assert_allclose
from scipy import sparse

import npri_jax as npri
from benchmarks.batches import ragged_ids
from benchmarks.harness import Rows, Timed, interleaved, measure, python, timed
from benchmarks.races import incomes
from npri_jax._backends import catalogue, switch
from npri_jax._base.target import Target

Call = Callable[[], Any]
GINI = npri.Gini()
SCV = npri.SCV()
THEIL = npri.Theil()

_LEAST_GAIN = 1.3
_SPARE_COMPILATION = {
    "gini_errors_by_segment",
    "pair_deletions",
    "padded_sizes",
    "procedures_in_numpy",
}
"""These are for the first call, and so its gain counts too."""


def _host(
    verb: Callable[..., Any], index: npri.Index, shape: Any, **options: Any
) -> Call:
    return functools.partial(verb, index, incomes(shape), **options)


def _traced(
    index: npri.Index, shape: Any, gradient: bool = False, **options: Any
) -> Call:
    def total(x: jax.Array) -> jax.Array:
        return npri.estimate(index, x, **options).sum()

    compiled = jax.jit(jax.grad(total) if gradient else total)
    return functools.partial(compiled, jnp.asarray(incomes(shape)))


def _traced_ids(
    index: npri.Index,
    ids: np.ndarray,
    verb: Callable[..., Any] = npri.estimate,
    **options: Any,
) -> Call:
    """The ids are an argument, so the groups' sizes are unknown to the compiler."""
    count = int(ids.max()) + 1

    def total(x: jax.Array, traced_ids: jax.Array) -> jax.Array:
        return verb(index, x, groups=traced_ids, n_groups=count, **options).sum()

    return functools.partial(jax.jit(total), jnp.asarray(incomes(len(ids))), ids)


def _study(indices: Any, n: Any = 50, replicates: int = 20_000, **options: Any) -> Call:
    def run() -> list[float]:
        study = npri.simulate(
            indices, "gamma:3", n, n_replicates=replicates, key=0, **options
        )
        return [row["rmse"] for row in study.rows()]

    return run


def _jobs() -> dict[str, Call]:
    """For each shortcut, a job that it is for."""
    n = 100_000
    rng = np.random.default_rng(0)
    weights = rng.uniform(1, 3, n)
    replicated = npri.ReplicateDesign(
        weights, weights[:, None] * rng.choice([0.5, 1.5], (n, 80)), kind="fay", rho=0.5
    )
    value = functools.partial(_host, npri.estimate)
    error = functools.partial(_host, npri.standard_error)
    interval = functools.partial(_host, npri.confidence_interval, method="studentized")
    clustered = functools.partial(error, shape=4000, clusters=np.arange(4000) // 4)
    custom = npri.Custom(lambda a, b: jnp.abs(a - b) * a / (a + b), 2, 1)
    domains = np.arange(n) % 20 == np.arange(20)[:, None]
    ids = rng.integers(0, 1000, n)
    unequal = ragged_ids(3000)
    stored = sparse.random_array((10_000, 10_000), density=0.01, format="csr", rng=rng)
    large_bootstrap = interval(GINI, 5000, method="percentile")
    corrected = _study("gini", estimators="jackknife")
    deciles = functools.partial(npri.lorenz, p=np.arange(1, 10) / 10)
    in_fours = {"clusters": np.arange(4000) // 4}
    return {
        "packed_keys": _traced(npri.Concentration(), n, rank_by=jnp.asarray(weights)),
        "variances_by_stretch": functools.partial(deciles, incomes(n)),
        "falls_near_the_cut": functools.partial(deciles, incomes(n), weights=weights),
        "curve_windows": functools.partial(deciles, incomes(4000), **in_fours),
        "variances_by_span": functools.partial(
            npri.decompose_sources, incomes((10, 10 * n))
        ),
        "source_deletion_sums": functools.partial(
            npri.decompose_sources, incomes((3, 4000)), **in_fours
        ),
        "concentration_deletion_sums": clustered(
            npri.Concentration(), rank_by=ids[:4000]
        ),
        "bins_in_one_pass": functools.partial(npri.summarize, incomes(10**7)),
        "ginis_of_rows": value(GINI, (40_000, 50)),
        "ginis_of_groups": value(GINI, 10 * n, groups=rng.integers(0, 3000, 10 * n)),
        "ginis_of_sparse_rows": functools.partial(npri.estimate, GINI, stored),
        "buckets_by_size": error(THEIL, n, groups=ids),
        "classes_by_size": _traced(SCV, n // 5, groups=ids[: n // 5] // 5),
        "entropies_in_tiles": _traced_ids(THEIL, unequal),
        "entropies_by_segment": _traced_ids(npri.Atkinson(0.5), unequal),
        "deviations_by_segment": _traced_ids(npri.Hoover(), unequal),
        "spacings_by_segment": _traced_ids(GINI, unequal),
        "shares_by_segment": _traced_ids(npri.Palma(), unequal),
        "quantiles_by_segment": _traced_ids(npri.QuantileRatio(0.9, 0.1), unequal),
        "concentrations_by_segment": _traced_ids(
            npri.Concentration(), unequal, rank_by=rng.random(len(unequal))
        ),
        "gini_errors_by_segment": _traced_ids(GINI, unequal, npri.standard_error),
        "entropy_errors_by_segment": _traced_ids(THEIL, unequal, npri.standard_error),
        "deviation_errors_by_segment": _traced_ids(
            npri.Hoover(), unequal, npri.standard_error, method="delta"
        ),
        "ginis_by_columns": _traced(GINI, (100_000, 10)),
        "ginis_by_network": _traced(GINI, (1000, 1000)),
        "slopes_by_columns": _traced(GINI, (100_000, 10), gradient=True),
        "slopes_in_lanes": _traced(GINI, (12_000, 80), gradient=True),
        "slopes_by_network": _traced(GINI, (3000, 384), gradient=True),
        "spacings_by_pairs": _traced(GINI, (20_000, 50)),
        "weighted_spacing_rows": interval(GINI, 2000, weights=weights[:2000]),
        "gini_crossings": value(GINI, 10 * n),
        "pairs_by_tuples": value(custom, 4200),
        "pairs_without_a_matrix": _traced(SCV, (20_000, 50)),
        "interpolation": value(SCV, 3000),
        "threshold_search": value(npri.Indicator(0.3), 3000),
        "unsorted_deviation": value(npri.Hoover(), (2000, 1000)),
        "slopes_by_pairs": _traced(SCV, (10_000, 50), gradient=True),
        "interpolated_slopes": _traced(SCV, n, gradient=True),
        "spacing_slopes_by_rank": _traced(GINI, n, gradient=True),
        "share_slopes_by_rank": _traced(npri.Palma(), n, gradient=True),
        "monotone_ends": interval(npri.MthGini(5), 34, method="gamma-exact"),
        "thin_matrices": interval(SCV, 3000, n_resamples=499),
        "gini_deletion_sums": clustered(GINI),
        "gini_replicate_products": error(GINI, n, design=replicated),
        "thin_deletion_sums": clustered(SCV),
        "entropy_sums": clustered(THEIL),
        "share_windows": clustered(npri.Palma()),
        "deviation_windows": clustered(npri.Hoover()),
        "any_order": error(THEIL, n, design=replicated),
        "resamples_on_threads": large_bootstrap,
        "compiled_resamples": large_bootstrap,
        "compiled_pair_batch": value(SCV, (10_000, 50)),
        "compiled_rows": interval(GINI, (64, 30), n_resamples=999),
        "numpy_tiles": error(THEIL, (5000, 1000)),
        "traced_tiles": _traced(GINI, (50_000, 50)),
        "domains_apart": error(GINI, n, domain=domains),
        "gamma_tables": value(GINI, (5000, 20), estimator="gamma-umvue"),
        "lines_of_the_scv": _study(["scv", "product", "power:2"]),
        "plug_in_from_pairs": _study("scv", estimators=["u-statistic", "plug-in"]),
        "rank_deletions": corrected,
        "pair_deletions": _study(
            "scv", [10, 20, 30, 40, 50], 2000, estimators="jackknife"
        ),
        "corrected_columns": corrected,
        "padded_sizes": _study(
            "gini", [10, 20, 30, 50], 300, intervals="studentized", n_resamples=99
        ),
        "procedures_in_numpy": _study(["gini", "theil"], 50, 2000, intervals="delta"),
        "cluster_pairs": _study(
            "gini", intervals="jackknife", sampling=npri.ClusterSampling(5, 0.3)
        ),
        "rank_columns": _study("gini"),
        "moment_columns": _study("shannon", 500, 2000),
        "pair_columns": _study("scv"),
        "entropy_columns": _study("theil"),
        "deviation_columns": _study("hoover"),
        "gamma_columns": _study("gini", estimators="gamma-mle"),
    }


def _first_and_warm(call: Call) -> tuple[Timed, float]:
    """A quick job is repeated for about a second, so that its median is steady."""
    first = timed(call)
    rounds = int(np.clip(1 / timed(call).seconds, 3, 50))
    return first, interleaved([call], rounds, pause=0)[0]


def shortcut_worth() -> Rows:
    """How many times as long a job takes without each.

    Switching drops the compiled code, so the two sides run one after the other.
    """
    jax.config.update("jax_enable_x64", True)
    jobs = _jobs()
    # What only an accelerator takes is for `make check-cuda` and `make bench-gpu`.
    every = catalogue.every_shortcut()
    assert {*jobs, "spare_buffers"} == {
        one.name for one in every if one.targets != (Target.ACCELERATOR,)
    }
    rows = []
    for name, call in jobs.items():
        with switch.recording() as taken:
            quick, seconds = _first_and_warm(call)
        assert name in taken, name
        with switch.switched_off(name):
            plain, plain_seconds = _first_and_warm(call)
        results = map(jax.tree.leaves, (quick.result, plain.result))
        for found, expected in zip(*results, strict=True):
            assert_allclose(found, expected, atol=1e-8 * np.abs(expected).max())
        detail = (
            f"{1e3 * plain_seconds:,.1f} ms, {1e3 * seconds:,.1f} ms; first calls "
            f"{plain.seconds:.1f} s, {quick.seconds:.1f} s"
        )
        ratio = plain_seconds / seconds
        if name in _SPARE_COMPILATION:
            ratio = max(ratio, plain.seconds / quick.seconds)
        rows.append(
            measure(f"without {name}", ratio, _LEAST_GAIN, detail, at_least=True)
        )
    return rows


_IN_A_NEW_PROCESS = """
import sys
from benchmarks import harness, procedures, shortcuts
from npri_jax._backends import switch
study = shortcuts._study("gini", replicates=50_000, intervals=procedures.delta)
with switch.switched_off(sys.argv[1]):
    study()
    print(harness.interleaved([study], 15, pause=0)[0])
"""


def spare_buffers_worth() -> Rows:
    """A new buffer is costly only while the allocator gives its memory back.

    That varies between processes, and ends in one that has run larger jobs. So this
    takes the mean over five new ones for each side.
    """
    plain, quick = (
        np.mean([float(python("-c", _IN_A_NEW_PROCESS, off)) for _ in range(5)])
        for off in ("spare_buffers", "nothing")
    )
    detail = f"{1e3 * plain:,.1f} ms, {1e3 * quick:,.1f} ms"
    name = "without spare_buffers"
    return [measure(name, plain / quick, _LEAST_GAIN, detail, at_least=True)]


def _gini(x: jax.Array, p: jax.Array) -> jax.Array:
    return 2 * (p * x) @ (jnp.cumsum(p) - p / 2) / (p @ x) - 1


def _theil(x: jax.Array, p: jax.Array) -> jax.Array:
    ratios = x / (p @ x)
    return p @ (ratios * jnp.log(ratios))


def custom_functional() -> Rows:
    jax.config.update("jax_enable_x64", True)
    x = incomes(10**6)
    delta = functools.partial(npri.standard_error, method="delta")
    rows = []
    for function, built_in in ((_gini, GINI), (_theil, THEIL)):
        index = npri.CustomFunctional(function)
        expected = delta(built_in, x, unbiased=False)
        for where, wrap, data in (
            ("host", lambda f: f, x),
            ("jit", jax.jit, jnp.asarray(x)),
        ):
            value, error = (
                functools.partial(wrap(functools.partial(verb, index)), data)
                for verb in (npri.estimate, delta)
            )
            timed(value)
            first = timed(error)
            assert_allclose(first.result, expected, rtol=1e-9)
            quick, slow = interleaved([value, error], 5)
            name = f"custom {built_in}, n = 1e6, {where}: delta error over estimate"
            detail = (
                f"{1e3 * slow:,.0f} ms, {1e3 * quick:,.0f} ms; first call "
                f"{first.seconds:.1f} s"
            )
            rows.append(measure(name, slow / quick, 5, detail))
    return rows


MEASURES = [shortcut_worth, spare_buffers_worth, custom_functional]
