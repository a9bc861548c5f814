"""Every shortcut gives what the plain path gives, compiled as users get it.

A scenario runs twice: as usual, and with every shortcut off. It names the shortcuts
that it is for, and fails if one of them was not taken. A new shortcut needs a scenario.
"""

import contextlib
import functools
from fractions import Fraction
from unittest import mock

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import sparse, stats

import npri_jax as npri
from npri_jax._backends import catalogue, switch
from npri_jax._base.target import Target, compiling_for
from tests.support.oracle import CUSTOM_PAIR, GINI_OF_MASSES

GINI = npri.Gini()
SCV = npri.SCV()
THEIL = npri.Theil()
SHANNON = npri.Shannon()
INDICATOR = npri.Indicator(0.3)
PAIRS = [SCV, npri.Product(), SHANNON, npri.Power(1.7), npri.Asymmetric(2, 1.5)]
SMOOTH_CUSTOM = npri.Custom(lambda a, b: a * b / (a + b), 2, 0.25, smooth=True)
ROWS_FOR_ROTATIONS = 150
"""With 21 values in each, so many rows are past `thresholds.is_tiny`. A smaller
batch takes the same shortcuts by name, but sums its pairs by one broadcast."""
SCENARIOS = []


def scenario(*shortcuts, tolerance=1e-10):
    def register(function):
        case = pytest.param(function, set(shortcuts), tolerance, id=function.__name__)
        SCENARIOS.append(case)
        return function

    return register


def incomes(*shape):
    """With ties, and a few zeros."""
    rng = np.random.default_rng(0)
    return rng.gamma(2, size=shape).round(2) * (rng.random(shape) > 0.02)


def masses(n):
    """No options, weights with counts, and the plug-in value."""
    rng = np.random.default_rng(1)
    both = {"weights": rng.uniform(0.2, 3, n), "counts": rng.integers(0, 3, n)}
    return [{}, both, {"unbiased": False}]


def with_errors(index, x, **options):
    return [
        npri.estimate(index, x, **options),
        npri.standard_error(index, x, **options),
        npri.influence(index, x, **options),
    ]


def with_gradient(index, x, **options):
    def total(x):
        values = npri.estimate(index, x, **options)
        return values.sum(), values

    return jax.jit(jax.grad(total, has_aux=True))(x)


def survey(n):
    rng = np.random.default_rng(2)
    weights = rng.uniform(1, 3, n)
    clusters = np.arange(n) // 4
    factors = rng.choice([0, 1, 2], (n // 4, 12))[clusters]
    return (
        npri.Design(weights, clusters, clusters % 5),
        npri.ReplicateDesign(weights, weights[:, None] * factors, kind="bootstrap"),
    )


def study(indices, sizes, **options):
    rows = npri.simulate(
        indices, "gamma:2", sizes, n_replicates=70, key=0, **options
    ).rows()
    return [np.array([row[name] for row in rows]) for name in ("bias", "rmse")]


@scenario("gini_crossings", "weighted_spacing_rows", "unsorted_deviation")
def sorted_sums():
    x = incomes(20_000)
    indices = GINI, npri.Minimum(), npri.Hoover()
    return [with_errors(i, x, **options) for i in indices for options in masses(len(x))]


@scenario("bins_in_one_pass")
def summaries():
    x = incomes(150_000)
    samples = x, x - 0.5, np.random.default_rng(6).lognormal(size=len(x))
    summaries = [npri.summarize(own, allow_negative=True) for own in samples]
    # The roots would show up rounding where equal values must have no variance.
    return summaries, [np.sqrt(own._bins.variances) for own in summaries]


POINTS = [0.9, 0, 0.001, 0.1, 0.25, 0.25, 0.2501, 0.5, 0.9999, 1]


@scenario("variances_by_stretch", "falls_near_the_cut")
def points_of_curves():
    x = incomes(20_000)
    ranks = np.random.default_rng(5).integers(0, 5000, len(x))
    counted = {"counts": masses(len(x))[1]["counts"]}
    return [
        npri.lorenz(x, POINTS, generalized, rank_by, method=method, **options)
        for generalized in (False, True)
        for rank_by, method in ((None, "jackknife"), (None, "delta"), (ranks, "delta"))
        for options in (*masses(len(x))[:2], counted)
    ]


def sources(n):
    x = incomes(3, n)
    return np.stack([x[0], x[1] * (x[2] > 3), -x[0] / 4])


@scenario("variances_by_span")
def sources_of_a_long_sample():
    return [
        npri.decompose_sources(sources(70_000), method=method, **options)
        for method in ("jackknife", "delta")
        for options in masses(70_000)
    ]


@scenario(
    "curve_windows",
    "concentration_deletion_sums",
    "source_deletion_sums",
    tolerance=1e-9,
)
def measures_of_rank_under_designs():
    x = incomes(600)
    ranked = functools.partial(
        npri.standard_error, npri.Concentration(), rank_by=x // 1
    )
    calls = [
        functools.partial(npri.lorenz, x, POINTS),
        functools.partial(npri.lorenz, x, POINTS, True),
        functools.partial(ranked, x[::-1]),
        functools.partial(ranked, x[::-1], unbiased=False),
        functools.partial(npri.decompose_sources, sources(600)),
    ]
    return [
        call(design=design, **options)
        for call in calls
        for design in survey(600)
        for options in ({}, {"domain": np.arange(600) % 7 > 1}, {"counts": x // 2})
    ]


@scenario("packed_keys")
def the_order_of_long_traced_samples():
    rng = np.random.default_rng(6)
    x = incomes(4, 5000)
    # Many of these ranks differ in their last bits alone, and many not at all.
    near = rng.integers(-40, 40, x.shape) * (1 + 1e-15 * rng.integers(0, 30, x.shape))
    whole = rng.integers(0, 2**32, x.shape, np.uint32)

    @jax.jit
    def influences(x, ranks):
        options = {"rank_by": ranks, "weights": np.arange(5000) % 4}
        return npri.influence(npri.Concentration(), x, **options)

    return [influences(x, ranks) for ranks in (near, near.astype(np.float32), whole)]


@scenario("compiled_resamples")
def resamples_of_measures_of_rank():
    x = incomes(2000) + 0.1
    ranks = np.random.default_rng(5).integers(0, 500, len(x))
    return [
        npri.confidence_interval(
            npri.Concentration(), x, rank_by=ranks, method="studentized"
        ),
        npri.confidence_interval(npri.QuantileRatio(0.9, 0.1), x, method="bca"),
    ]


@scenario("interpolation", "threshold_search")
def sums_in_linear_time():
    x = incomes(700)
    indices = *PAIRS, INDICATOR
    return [with_errors(i, x, **options) for i in indices for options in masses(700)]


@scenario("interpolation", "threshold_search", "interpolated_slopes", tolerance=1e-9)
def traced_sums_in_linear_time():
    return [with_gradient(index, incomes(1600)) for index in (SCV, INDICATOR)]


@scenario("interpolation", "pairs_by_tuples")
def long_samples_of_custom_kernels():
    x = incomes(1600)
    return [npri.influence(index, x) for index in (SMOOTH_CUSTOM, CUSTOM_PAIR.index)]


def traced_pairs(x):
    plain = [with_gradient(i, x) for i in (GINI, npri.Maximum(), *PAIRS, INDICATOR)]
    # Where tied values have unequal weights, the two ways take different sides of a
    # kink.
    untied = x + np.linspace(0, 1e-3, 21)
    weighted = [with_gradient(i, untied, **masses(21)[1]) for i in (GINI, SCV)]
    errors = [
        jax.jit(functools.partial(npri.standard_error, i))(x) for i in (GINI, SCV)
    ]
    return plain, weighted, errors


@scenario("spacings_by_pairs", "pairs_without_a_matrix", "slopes_by_pairs")
def traced_pairs_by_broadcast():
    """A job this small takes the accelerator's program."""
    return traced_pairs(incomes(12, 21))


@scenario("spacings_by_pairs", "pairs_without_a_matrix", "slopes_by_pairs")
def traced_pairs_by_rotations():
    return traced_pairs(incomes(ROWS_FOR_ROTATIONS, 21))


@scenario("slopes_by_pairs")
def second_derivatives_by_rotations():
    """The SCV's slopes for two partners have a derivative rule of their own."""
    x = incomes(ROWS_FOR_ROTATIONS, 21) + 0.1
    direction = np.random.default_rng(3).normal(size=x.shape)
    value_and_slopes = jax.value_and_grad(lambda x: npri.estimate(SCV, x).sum())
    return jax.jit(lambda x: jax.jvp(value_and_slopes, (x,), (direction,)))(x)


@scenario("spacing_slopes_by_rank", "share_slopes_by_rank")
def slopes_by_rank():
    x = incomes(40, 500)
    indices = GINI, npri.MthGini(3), npri.Share(0.9, 1), npri.Palma()
    plug_in = with_gradient(npri.MthGini(3), x, unbiased=False)
    return [with_gradient(index, x) for index in indices], plug_in


def with_bad_rows(x):
    """And with rows that only scaling keeps in range."""
    x = x.copy()
    vast = np.finfo(x.dtype).max / 100
    x[0] = 0
    x[1:5, 1] = -1, np.inf, np.nan, -np.inf
    x[5] *= vast
    x[6] /= vast**0.7
    x[7] = 3
    x[8, 0] = -0.0
    return x


def traced_ginis(shapes, dtype):
    """The first half of each batch has ties, and the second next to none."""
    found = []
    for number, (rows, n) in enumerate(shapes):
        x = np.random.default_rng(4).gamma(2, size=(rows, n))
        x[: rows // 2] = incomes(rows // 2, n)
        x[-1, 0] = np.nextafter(x[-1, 1], 9)
        x = with_bad_rows(x.astype(dtype))
        slopes, values = with_gradient(GINI, x, unbiased=number % 2 == 0)
        with np.errstate(invalid="ignore", over="ignore"):
            slopes = np.asarray(slopes) * np.nansum(x, -1, np.float64, keepdims=True)
        slopes[5] = 0  # the vast row's are so small that XLA takes some for zero
        found += [np.nan_to_num(values, nan=-1), np.nan_to_num(slopes, nan=-1)]
    return found


@scenario("ginis_by_columns", "slopes_by_columns", "slopes_in_lanes", tolerance=1e-13)
def short_traced_ginis():
    return traced_ginis([(9000, 2), (300, 19), (4001, 37)], np.float64)


# The plain path's slope is a difference of two spacings' weights, and is good to about
# n roundings. `test_traced_slopes_are_those_of_the_ranks` holds the shortcuts closer.


@scenario("ginis_by_network", "slopes_by_network", tolerance=3300 * 2.0**-52)
def long_traced_ginis():
    return traced_ginis([(1101, 256), (530, 521), (40, 3300)], np.float64)


@scenario(
    "slopes_by_columns", "slopes_in_lanes", "ginis_by_network", tolerance=200 * 2.0**-23
)
def traced_ginis_in_float32():
    return traced_ginis([(900, 7), (1101, 200)], np.float32)


@scenario("slopes_by_columns", "slopes_in_lanes", "slopes_by_network")
def second_derivatives_of_traced_ginis():
    def value_and_slopes(x):
        lenient = functools.partial(npri.estimate, GINI, on_invalid="nan")
        return jax.value_and_grad(lambda x: jnp.nansum(lenient(x) ** 2))(x)

    found = []
    for shape in ((900, 7), (4000, 33), (1400, 100)):
        x = incomes(*shape) + 0.1
        x[0, 0] = -1
        direction = np.random.default_rng(3).normal(size=shape)
        found.append(
            jax.jit(lambda x, d: jax.jvp(value_and_slopes, (x,), (d,)))(x, direction)
        )
    return found


@scenario("ginis_of_rows", tolerance=1e-14)
def host_ginis():
    def lenient(x, **options):
        found = npri.estimate(GINI, x, on_invalid="nan", **options)
        return np.nan_to_num(found, nan=-1)

    batches = [
        with_bad_rows(incomes(rows, n).astype(dtype))
        for rows, n in ((9001, 21), (10, 40_000))
        for dtype in (np.float64, np.float32)
    ]
    together = [[lenient(x), lenient(x.T, axis=0, unbiased=False)] for x in batches]
    return together, [lenient(row) for row in batches[0][:10]]


@scenario("ginis_of_rows", tolerance=1e-13)
def host_ginis_of_nearly_equal_values():
    """Each is compared at its own size."""
    steps = np.random.default_rng(5).integers(0, 4, (2, 30_000))
    batches = 1e15 + steps, (2**23 - 2 + steps).astype(np.float32), 1e15 + steps[0, :50]
    return [npri.estimate(GINI, x) for x in batches]


def ragged(rows, count):
    """Groups of very unequal sizes, among them empty and invalid ones."""
    rng = np.random.default_rng(6)
    chances = rng.lognormal(0, 2, count)
    ids = rng.choice(count, rows, p=chances / chances.sum())
    x = incomes(rows)
    x[:3] = -1, np.nan, np.inf
    x[ids % 7 == 0] *= 1e250
    return x, ids


def by_group(verb, index, x, ids, count, **options):
    found = verb(index, x, groups=ids, n_groups=count, on_invalid="nan", **options)
    return jax.tree.map(lambda a: jnp.nan_to_num(a, nan=-1), found)


@scenario("ginis_of_groups", "buckets_by_size", tolerance=1e-12)
def host_groups():
    x, ids = ragged(3000, 150)
    return [
        by_group(npri.estimate, GINI, *ragged(2**19, 400), 400),
        by_group(npri.estimate, GINI, x, ids, 150, unbiased=False, nan_policy="omit"),
        by_group(npri.standard_error, THEIL, x, ids, 150, **masses(3000)[1]),
    ]


@scenario(
    "spacings_by_segment",
    "shares_by_segment",
    "quantiles_by_segment",
    "concentrations_by_segment",
    "entropies_by_segment",
    "deviations_by_segment",
    "classes_by_size",
)
def traced_groups():
    x, ids = ragged(5000, 40)

    def total(index, x, ids):
        ranks = (
            {"rank_by": np.arange(5000) % 9} if index == npri.Concentration() else {}
        )
        values = by_group(npri.estimate, index, x, ids, 40, **ranks)
        return values.sum(), values

    slopes = jax.jit(jax.grad(total, 1, has_aux=True))
    of_rank = (
        GINI,
        npri.Share(0.9, 1),
        npri.QuantileRatio(0.9, 0.5),
        npri.Concentration(),
    )
    found = [slopes(index, x, ids) for index in (*of_rank, THEIL, npri.Hoover())]
    in_classes = jax.jit(
        lambda x: by_group(npri.estimate, SCV, x[:500], ids[:500], 40)
    )(x)
    return in_classes, [
        (np.nan_to_num(x, posinf=0) * slope, values) for slope, values in found
    ]


@scenario(
    "gini_errors_by_segment", "entropy_errors_by_segment", "deviation_errors_by_segment"
)
def errors_of_traced_groups():
    x, ids = ragged(500, 20)

    def errors(x, ids):
        error = functools.partial(by_group, npri.standard_error, x=x, ids=ids, count=20)
        return error(GINI), error(THEIL), error(npri.Hoover(), method="delta")

    return jax.jit(errors)(x, ids)


@scenario("entropies_in_tiles")
def many_traced_rows_in_groups():
    ids = np.random.default_rng(6).integers(0, 5, 70_000)
    return with_gradient(THEIL, incomes(70_000), groups=ids)


@scenario(
    "spacings_by_rank",
    "spacing_slopes_by_block",
    "shares_by_rank",
    "share_slopes_by_block",
    "concentrations_by_rank",
    "concentration_slopes_by_block",
    "quantile_slopes_by_match",
)
def ranks_on_an_accelerator():
    x = incomes(3, 500)
    indices = GINI, npri.MthGini(3), npri.Palma(), npri.QuantileRatio(0.9, 0.5)
    both = masses(500)[1] | {"unbiased": False}
    with compiling_for(Target.ACCELERATOR):
        found = [
            with_gradient(i, x, **options) for i in indices for options in ({}, both)
        ]
        return found, with_gradient(npri.Concentration(), x, rank_by=x[0], **both)


@scenario("mean_in_first_pass")
def sums_on_an_accelerator():
    """The last rows are constant, tiny, and too large to be summed as they are."""
    x = with_bad_rows(incomes(20, 50))
    x[-3:] = 1 + incomes(3, 50) % 1
    x[-3] = 0.1
    x[-2:] *= [[1e-307], [4e307]]

    def total(index, x):
        error = npri.standard_error(index, x, on_invalid="nan")
        values = npri.estimate(index, x, on_invalid="nan")
        return jnp.nansum(values + error), jnp.nan_to_num(values, nan=-1)

    in_parameter = jax.jit(jax.grad(total, has_aux=True))
    with compiling_for(Target.ACCELERATOR):
        slope, values = in_parameter(npri.Atkinson(jnp.asarray(0.7)), x)
        return jax.tree.leaves(slope), values, jax.jit(total)(npri.Hoover(), x)


@scenario("ginis_of_sparse_rows", "buckets_by_size", tolerance=1e-12)
def sparse_rows():
    shares = np.linspace(0, 1.1, 90)[:, None]
    x = incomes(90, 2500) * (np.random.default_rng(7).random((90, 2500)) < shares)
    x = sparse.csr_array(with_bad_rows(x))
    found = [npri.estimate(index, x, on_invalid="nan") for index in (GINI, THEIL)]
    return np.nan_to_num(found, nan=-1)


@scenario("traced_tiles")
def traced_batch():
    x = incomes(3001, 50)
    mapped = jax.jit(jax.vmap(functools.partial(npri.standard_error, THEIL)))(x)
    return with_gradient(THEIL, x, weights=np.linspace(1, 2, 50)), mapped


@scenario("numpy_tiles", "compiled_pair_batch")
def host_batches():
    x = incomes(2003, 50)
    return [with_errors(index, x) for index in (GINI, THEIL, SCV)]


@scenario("compiled_rows")
def many_small_bootstraps():
    return npri.confidence_interval(
        GINI, incomes(70, 30), method="studentized", n_resamples=99
    )


@scenario("resamples_on_threads", "compiled_resamples")
def large_bootstraps():
    return [
        npri.confidence_interval(index, incomes(2200), n_resamples=3999, method=method)
        for index, method in ((GINI, "studentized"), (GINI_OF_MASSES.index, "basic"))
    ]


@scenario("thin_matrices", "threshold_search", tolerance=1e-9)
def resamples_of_pair_kernels():
    x = incomes(1100)
    found = [
        npri.confidence_interval(i, x, method="studentized", n_resamples=99)
        for i in (SHANNON, INDICATOR)
    ]
    return found, npri.confidence_interval(
        SCV, x, method="studentized", n_resamples=99, estimator="jackknife"
    )


@scenario(
    "gini_deletion_sums",
    "gini_replicate_products",
    "thin_deletion_sums",
    "entropy_sums",
    "share_windows",
    "deviation_windows",
    "any_order",
    tolerance=1e-9,
)
def replicates_of_designs():
    x = incomes(600)
    indices = GINI, SCV, THEIL, npri.Atkinson(0.5), npri.Palma(), npri.Hoover()
    return [
        npri.standard_error(index, x, design=design, domain=np.arange(600) < 500)
        for index in indices
        for design in survey(600)
    ]


@scenario("gini_deletion_sums", "entropy_sums", tolerance=1e-9)
def traced_deletions():
    design = survey(600)[0]
    return [
        jax.jit(functools.partial(npri.standard_error, index, design=design))(
            incomes(600)
        )
        for index in (GINI, THEIL)
    ]


@scenario("domains_apart")
def a_stack_of_domains():
    masks = np.arange(200) % 3 == np.arange(3)[:, None]
    return npri.standard_error(GINI, incomes(200), design=survey(200)[0], domain=masks)


@scenario("gamma_tables", "monotone_ends", tolerance=1e-8)
def gamma_estimates():
    x = incomes(300, 12) + 0.1
    exact = npri.confidence_interval(SCV, x[0], method="gamma-exact")
    names = "gamma-mle", "gamma-umvue"
    return exact, [npri.standard_error(GINI, x, estimator=name) for name in names]


@scenario(
    "lines_of_the_scv",
    "spare_buffers",
    "rank_columns",
    "moment_columns",
    "pair_columns",
    "entropy_columns",
    "deviation_columns",
)
def studies_for_every_n():
    names = (
        "minimum product power:2 asymmetric:1,1 power:0.5 shannon atkinson:2 hoover "
        "palma"
    )
    return study(names.split(), [13, 92])


@scenario(
    "plug_in_from_pairs",
    "corrected_columns",
    "rank_deletions",
    "pair_deletions",
    "gamma_columns",
    tolerance=1e-8,
)
def studies_of_estimators():
    estimators = ["plug-in", "jackknife", "gamma-mle", "gamma-umvue"]
    of_higher_order = study("mth-gini:3", 13, estimators=estimators[:2])
    return study(["gini", "scv"], 13, estimators=estimators), of_higher_order


@scenario("rank_columns", "padded_sizes")
@mock.patch("npri_jax._backends.cpu.thresholds.UNCOMPILED_VALUES", 0)
def studies_of_procedures():
    def by_sums(x, key):
        from_top = jax.lax.cumsum(x, reverse=True)
        counts = jnp.cumsum(x > x.mean()).astype(x.dtype)
        both = jnp.cumsum(jnp.stack([x, from_top]), axis=1)
        low = (jnp.cumsum(x) @ counts + both.sum()) / from_top[0]
        return low, 2 * low

    rows = npri.simulate(
        "gini",
        "gamma:2",
        [13, 300],
        n_replicates=1100,
        key=0,
        intervals=["jackknife", by_sums],
        versus=("gamma:1", 20),
    ).rows()
    names = "width_jackknife", "width_by_sums", "rejection_jackknife"
    return [np.array(row[name]) for row in rows for name in names]


@scenario("rank_stacks", "entropy_stacks")
def studies_on_an_accelerator():
    """The sizes are at both ends of each of its three programs."""
    with compiling_for(Target.ACCELERATOR):
        ginis = study("gini", [2, 30, 31, 200, 201, 2100])
        of_higher_order = study("mth-gini:3", 13, estimators="plug-in")
        return ginis, of_higher_order, study(["palma", "theil", "mld"], 13)


def figures_of_methods(indices, sizes, **options):
    rows = npri.simulate(
        indices, "lognormal:1", sizes, n_replicates=70, key=0, n_resamples=29, **options
    ).rows()
    figures = "rmse", "width_", "coverage_", "rejection_"
    return [
        np.array([row[name] for row in rows])
        for name in rows[0]
        if name.startswith(figures)
    ]


@scenario("padded_sizes")
def grids_of_sizes():
    methods = {"intervals": "studentized", "versus": ("gamma:1", 20)}
    ratio = figures_of_methods("quantile-ratio:0.8,0.2", [11, 30], intervals="delta")
    return figures_of_methods("gini", [5, 12], **methods), ratio


@scenario("procedures_in_numpy")
def short_studies_of_procedures():
    options = {"intervals": "jackknife", "versus": ("gamma:1", 20), "tests": "delta"}
    return figures_of_methods(["gini", "mld"], 13, estimators="plug-in", **options)


@scenario("cluster_pairs")
def jackknives_of_equal_clusters():
    options = {"sampling": npri.ClusterSampling(3, 0.4), "intervals": "jackknife"}
    both = ["u-statistic", "plug-in"]
    return (
        figures_of_methods("gini", 6, versus=("gamma:0.02", 21), **options),
        figures_of_methods("product", 21, estimators=both, **options),
    )


def test_every_shortcut_has_a_scenario():
    named = set().union(*(case.values[1] for case in SCENARIOS))
    assert named == catalogue.names()


def test_one_shortcut_can_be_switched_off():
    def taken():
        with switch.recording() as names:
            npri.standard_error(GINI, incomes(2003, 50))
        return names

    with switch.switched_off("numpy_tiles"):
        assert taken() == {"gini_crossings"}
    assert taken() == {"gini_crossings", "numpy_tiles"}


@contextlib.contextmanager
def unoptimized():
    """For the plain path, which is only the reference here and compiles sooner so."""
    jax.config.update("jax_disable_most_optimizations", True)
    try:
        yield
    finally:
        jax.config.update("jax_disable_most_optimizations", False)


@pytest.mark.heavy
@pytest.mark.parametrize(("run", "shortcuts", "tolerance"), SCENARIOS)
def test_shortcuts_equal_the_plain_path(run, shortcuts, tolerance, x64):
    with switch.recording() as taken:
        quick = jax.tree.leaves(run())
    assert shortcuts <= taken
    with switch.switched_off(), switch.recording() as taken, unoptimized():
        plain = jax.tree.leaves(run())
    assert not taken
    for found, expected in zip(quick, plain, strict=True):
        assert jnp.isfinite(expected).all()
        assert_allclose(
            found, expected, rtol=0, atol=tolerance * np.abs(expected).max()
        )


@pytest.mark.parametrize("dtype", [np.float64, np.float32])
@pytest.mark.parametrize("n", [29, 22_000])
def test_a_batch_keeps_its_digits_as_its_rows_near_equality(n, dtype):
    """Sums by rank cancel there, so those rows are summed by their spacings."""
    spreads = np.array([1, 0.1, 0.05, 1e-3, 1e-6, 1e-10, 0])[:, None]
    x = (1 + spreads * np.random.default_rng(0).gamma(1, size=(7, n))).astype(dtype)

    def exactly(row):
        values = sorted(map(Fraction, row.tolist()))
        distances = sum((2 * i + 1 - n) * value for i, value in enumerate(values))
        return float(distances / ((n - 1) * sum(values)))

    assert_allclose(npri.estimate(GINI, x), list(map(exactly, x)), rtol=1e-13)


@pytest.mark.heavy
def test_an_arctangent_is_right_in_compiled_tiles():
    """XLA gets it wrong with the wide vectors that tiles ask for, on AVX-512."""

    def kernel(xp, a, b):
        return (a + b) * xp.arctan(((a - b) / (a + b)) ** 2)

    x = incomes(64, 32) + 0.1
    pairs = kernel(np, x[:, :, None], x[:, None, :]).sum((1, 2)) / (32 * 31)
    index = npri.Custom(functools.partial(kernel, jnp), 2, 1)
    assert_allclose(npri.estimate(index, x), pairs / (2 * x.mean(1)), rtol=1e-12)
    index = npri.CustomFunctional(lambda x, p: p @ jnp.arctan(x / (p @ x)))
    expected = np.arctan(x / x.mean(1, keepdims=True)).mean(1)
    assert_allclose(npri.estimate(index, x), expected, rtol=1e-12)
    together = npri.confidence_interval(GINI, x, method="gamma-exact")
    alone = npri.confidence_interval(GINI, x[0], method="gamma-exact")
    assert_allclose([together.low[0], together.high[0]], [alone.low, alone.high])


@pytest.mark.heavy
@pytest.mark.parametrize(
    ("dtype", "decades", "tolerance"),
    [(np.float64, 100, 1e-13), (np.float32, 12, 1e-5)],
)
def test_scv_slopes_hold_at_extreme_ratios(dtype, decades, tolerance, x64):
    """Two partners share a denominator, whose fourth powers could overflow."""
    rng = np.random.default_rng(3)
    x = (10 ** rng.uniform(-decades, decades, (ROWS_FOR_ROTATIONS, 22))).astype(dtype)
    x[:, :3] = 0
    x[:, 3] = x[:, 4]  # a tie
    with switch.recording() as taken:
        slopes, _ = with_gradient(SCV, x)
    assert "slopes_by_pairs" in taken
    with switch.switched_off():
        plain, _ = with_gradient(SCV, x)
    # The slopes of a row are of the order of one over its total.
    totals = x.sum(1, keepdims=True)
    assert_allclose(
        slopes * totals, plain * totals, rtol=0, atol=tolerance, equal_nan=False
    )


@pytest.mark.heavy
@pytest.mark.parametrize(
    ("dtype", "tolerance"), [(np.float64, 1e-14), (np.float32, 2e-6)]
)
@pytest.mark.parametrize("shape", [(900, 7), (1101, 200), (300, 1000)])
def test_traced_slopes_are_those_of_the_ranks(shape, dtype, tolerance, x64):
    rows, n = shape
    x = np.random.default_rng(4).gamma(2, size=shape)
    x[: rows // 2] = incomes(rows // 2, n) + 0.1
    x = x.astype(dtype)
    slopes, values = with_gradient(GINI, x)
    balances = 2 * stats.rankdata(x.astype(float), axis=1) - n - 1
    totals = x.sum(1, float, keepdims=True)
    ginis = (balances * x).sum(1, keepdims=True) / ((n - 1) * totals)
    assert_allclose(values, ginis[:, 0], rtol=0, atol=tolerance)
    expected = balances / (n - 1) - ginis
    assert_allclose(np.asarray(slopes) * totals, expected, rtol=0, atol=tolerance)
