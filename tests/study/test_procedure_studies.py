"""Studies of intervals and tests, ours and a user's: their rates, and what is refused.

test_cluster_studies.py has those of clustered samples.
"""

import functools
import json
import math

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import stats

import npri_jax as npri
from benchmarks.procedures import delta
from tests.support.processes import assert_same_table

GINI = npri.Gini()
REPLICATES = 20_000

pytestmark = pytest.mark.usefixtures("compiled_procedures")


def cell(population="gamma:3", n=10, index="gini", **options):
    options = {"n_replicates": REPLICATES, "key": 0} | options
    (row,) = npri.simulate(index, population, n, **options).rows()
    return row


def assert_rate(found, expected, studies=1):
    """Within four Monte Carlo errors, of one study or of the difference of two."""
    error = math.sqrt(studies * expected * (1 - expected) / REPLICATES)
    assert abs(found - expected) < 4 * error


# ---- Rates that are known exactly


def pareto_spread(x):
    """Under Pareto(a), a times this has the law Gamma(n - 1)."""
    return jnp.log(x / x[0]).sum()


def test_an_exact_interval_misses_on_each_side_as_it_was_built_to():
    def exact(x, key):
        # The Gini is 1 / (2 a - 1), so the greater a gives the lower limit.
        tails = stats.gamma(len(x) - 1).ppf([0.98, 0.07]) / pareto_spread(x)
        return 1 / jnp.maximum(2 * tails - 1, 1)

    row = cell("pareto:3", intervals=exact)
    assert_rate(row["missed_low_exact"], 0.02)
    assert_rate(row["missed_high_exact"], 0.07)
    covered = row["coverage_exact"]
    assert covered + row["missed_low_exact"] + row[
        "missed_high_exact"
    ] == pytest.approx(1)
    error = math.sqrt(covered * (1 - covered) / (REPLICATES - 1))
    assert row["coverage_exact_mcse"] == pytest.approx(error)


@pytest.mark.parametrize(("tail", "size"), [(3, None), (5, 25)])
def test_an_exact_test_has_its_exact_size_and_power(tail, size):
    def f_test(x, y, key):
        spread = pareto_spread(x)
        share = spread / (spread + pareto_spread(y))
        return jax.scipy.special.betainc(len(y) - 1.0, len(x) - 1.0, 1 - share)

    versus = f"pareto:{tail}" if size is None else (f"pareto:{tail}", size)
    row = cell("pareto:3", versus=versus, tests=f_test, confidence_level=0.9)
    law = stats.f(2 * 9, 2 * ((size or 10) - 1))
    assert_rate(row["rejection_f_test"], law.sf(law.isf(0.1) * 3 / tail))
    assert row["true_difference"] == pytest.approx(1 / 5 - 1 / (2 * tail - 1))
    assert (row["versus"], row["versus_n"]) == (f"pareto:{tail}", size or 10)


def test_keys_are_uniform_and_independent_of_both_samples():
    def fisher(x, y, key):
        # Of exponentials, n × the least over the total has the law Beta(1, n - 1).
        uniforms = [(1 - len(v) * v[0] / v.sum()) ** (len(v) - 1) for v in (x, y)]
        uniforms.append(jax.random.uniform(key, dtype=x.dtype))
        return jax.scipy.special.gammaincc(3.0, -jnp.log(jnp.stack(uniforms)).sum())

    row = cell("gamma:1", versus="gamma:1", tests=fisher)
    assert_rate(row["rejection_fisher"], 0.05)


@pytest.mark.parametrize("dtype", ["float64", "float32"])
@pytest.mark.parametrize(("level", "pvalue"), [(0.9, 0.1), (0.9999, 0.0001)])
def test_a_p_value_at_the_level_rejects(level, pvalue, dtype):
    tests = [lambda x, y, key: pvalue, lambda x, y, key: pvalue * 1.00001]
    options = {"confidence_level": level, "dtype": dtype, "n_replicates": 5}
    row = cell(versus="gamma:3", tests=tests, **options)
    assert (row["rejection_lambda"], row["rejection_lambda #2"]) == (1, 0)


# ---- The same studies in NumPy


def numpy_gini(x):
    distances = np.abs(x[..., :, None] - x[..., None, :]).sum((-1, -2))
    return distances / (2 * (x.shape[-1] - 1) * x.sum(-1))


def numpy_jackknife(x):
    """Each row's Gini, and its variance."""
    n = x.shape[-1]
    deleted = np.stack([numpy_gini(np.delete(x, i, -1)) for i in range(n)])
    return numpy_gini(x), (n - 1) * deleted.var(0)


def test_a_users_interval_covers_as_in_numpy():
    n = 12
    x = np.random.default_rng(0).lognormal(0, 1, (REPLICATES, n))
    gini = numpy_gini(x)
    distances = np.abs(x[:, :, None] - x[:, None, :]).sum(-1) / (n - 1)
    influences = (distances - gini[:, None] * x) / x.mean(1, keepdims=True)
    half = 1.96 * stats.sem(influences, axis=1)
    truth = math.erf(0.5)

    row = cell("lognormal:1", n, intervals=delta)
    assert_rate(row["missed_low_delta"], np.mean(truth < gini - half), studies=2)
    assert_rate(row["missed_high_delta"], np.mean(truth > gini + half), studies=2)
    assert abs(row["width_delta"] - 2 * half.mean()) < 4 * 2**0.5 * stats.sem(2 * half)


@pytest.mark.parametrize("shape", [1, 4])
def test_the_jackknife_test_rejects_as_in_numpy(shape):
    rng = np.random.default_rng(1)
    n = 8
    m = 14
    first, x_variance = numpy_jackknife(rng.gamma(1, size=(REPLICATES, n)))
    second, y_variance = numpy_jackknife(rng.gamma(shape, size=(REPLICATES, m)))
    pvalues = stats.ttest_ind_from_stats(
        *(first, np.sqrt(n * x_variance), n),
        *(second, np.sqrt(m * y_variance), m),
        equal_var=False,
    ).pvalue
    row = cell("gamma:1", n, versus=(f"gamma:{shape}", m))
    assert_rate(row["rejection_jackknife"], np.mean(pvalues <= 0.05), studies=2)


# ---- What a result may depend on


def noisy(x, key):
    centre = x.std() / x.mean() / 2 + 0.1 * jax.random.normal(key, dtype=x.dtype)
    return centre - 0.1, centre + x[0] / x[-1]


def coin(x, y, key):
    return jax.random.uniform(key, dtype=x.dtype) * y[1] / y[2]


@pytest.mark.slow
def test_a_cell_depends_on_no_other_cell_or_method():
    run = {"n_replicates": 1500, "key": 3, "versus": "gamma:1"}
    alone = cell("gamma:2", 12, intervals=noisy, tests=coin, **run)
    grid = npri.simulate(
        ["scv", "gini"],
        ["pareto:3", "gamma:2"],
        [5, 12],
        intervals=[lambda x, key: (0, 1), noisy],
        tests=[lambda x, y, key: 1, coin],
        **run,
    ).rows()
    assert_same_table([{column: grid[-1][column] for column in alone}], [alone])
    # The same interval is held against each index's own true value.
    assert grid[-3]["width_noisy"] == pytest.approx(alone["width_noisy"])
    assert grid[-3]["missed_low_noisy"] > alone["missed_low_noisy"]
    plain = cell("gamma:2", 12, n_replicates=1500, key=3)
    assert_same_table([{column: alone[column] for column in plain}], [plain])


@pytest.mark.slow
def test_a_function_that_calls_a_verb_repeats_the_built_in_method():
    def interval(x, key):
        found = npri.confidence_interval(GINI, x, method="bca", n_resamples=49, key=key)
        return found.low, found.high

    def test(x, y, key):
        options = {"method": "studentized", "n_resamples": 49, "key": key}
        return npri.compare(GINI, x, y, **options).pvalue

    row = cell(
        intervals=["bca", interval],
        versus=("gamma:1", 15),
        tests=["studentized", test],
        n_resamples=49,
        n_replicates=500,
    )
    for figure in ("coverage", "width", "missed_low", "missed_high"):
        assert row[f"{figure}_interval"] == pytest.approx(row[f"{figure}_bca"])
    assert 0.1 < row["rejection_test"] == row["rejection_studentized"]


def test_a_function_is_read_anew_in_each_study(compilations):
    half = np.array([0.1])
    shift = 0.0

    def interval(x, key):
        centre = x[0] / x[-1]
        return centre - half.sum(), centre + (half * x).sum() / x.sum() + shift

    def width():
        return cell(intervals=interval, n_replicates=10)["width_interval"]

    assert width() == pytest.approx(0.2)
    before = compilations.count
    assert (width(), compilations.count) == (pytest.approx(0.2), before)
    shift = 0.5
    assert width() == pytest.approx(0.7)
    half[0] = 0.2
    assert width() == pytest.approx(0.9)


@pytest.mark.slow
def test_a_function_that_holds_much_is_taken_a_few_replicates_at_a_time(monkeypatch):
    expected = cell(intervals=noisy, n_replicates=100)
    monkeypatch.setattr(
        "npri_jax._backends.cpu.thresholds.own_replicates", lambda *_: 3
    )
    jax.clear_caches()
    assert_same_table([cell(intervals=noisy, n_replicates=100)], [expected])


def test_a_users_estimator_goes_with_a_users_interval():
    estimators = ["plug-in", lambda x: x[0] / x[-1]]
    run = {"n_replicates": 100, "key": 0, "intervals": noisy}
    rows = npri.simulate("gini", "gamma:3", 10, estimators=estimators, **run).rows()
    assert [row["width_noisy"] for row in rows] == [cell(**run)["width_noisy"]] * 2


# ---- Names and tables


@pytest.mark.slow
def test_columns_are_named_after_functions_and_never_collide():
    def jackknife(x, key):
        return 0.0, 1.0

    def scaled(x, key, factor):
        return 0.0, factor

    study = npri.simulate(
        "gini",
        "gamma:3",
        6,
        n_replicates=20,
        key=0,
        intervals=[
            jackknife,
            "jackknife",
            jackknife,
            functools.partial(scaled, factor=2),
        ],
        versus="gamma:2",
    )
    (row,) = study.rows()
    widths = {c: row[c] for c in row if c.startswith("width") and "mcse" not in c}
    assert list(widths) == ["width_jackknife #2", "width_jackknife", "width_scaled"]
    assert (widths["width_jackknife #2"], widths["width_scaled"]) == (1, 2)
    last = "versus versus_n true_difference rejection_jackknife "
    last += "rejection_jackknife_mcse nonfinite_test_jackknife"
    assert last in " ".join(row)
    assert "gamma:3: tests against gamma:2" in str(study)


# ---- Results that cannot be used


@pytest.mark.slow
def test_unusable_limits_and_p_values_are_counted_and_left_out():
    def pick(key, choices):
        return jax.random.choice(key, jnp.array(choices))

    def interval(x, key):
        unusable = [[jnp.nan, 1], [0, jnp.nan], [1, 0], [jnp.inf, jnp.inf]]
        return pick(key, [*unusable, [-jnp.inf, jnp.inf], [0.9, 0.9]])

    def test(x, y, key):
        return pick(key, [jnp.nan, -1e-9, 1.001, jnp.inf, 0, 1])

    with pytest.warns(RuntimeWarning, match="nonfinite_interval is .* nonfinite_test"):
        row = cell(intervals=interval, versus="gamma:3", tests=test)
    # Both get the same key, and so make the same pick.
    assert row["nonfinite_interval"] == row["nonfinite_test"]
    assert_rate(row["nonfinite_test"] / REPLICATES, 4 / 6)
    assert row["coverage_interval"] == row["rejection_test"]
    assert abs(row["rejection_test"] - 0.5) < 4 * row["rejection_test_mcse"]
    assert row["missed_low_interval"] == pytest.approx(1 - row["coverage_interval"])
    assert (row["width_interval"], row["nonfinite"]) == (math.inf, 0)


class SometimesNegative:
    def sample(self, key, shape):
        return jax.random.uniform(key, shape, minval=-0.01, maxval=0.99)

    def population_value(self, index):
        return 1 / 3


def test_a_sample_that_could_not_be_drawn_counts_for_no_function():
    with pytest.warns(RuntimeWarning, match="no finite result"):
        row = cell(versus=SometimesNegative(), tests=lambda x, y, key: 0)
    assert_rate(row["nonfinite_lambda"] / REPLICATES, 1 - 0.99**10)
    assert row["true_difference"] == pytest.approx(0.3125 - 1 / 3)


# ---- What is refused


def in_numpy(x, key):
    return np.quantile(x, [0.1, 0.9]) / np.mean(x)


def branching(x, key):
    return (0, 1) if x[0] > x[1] / 2 else (0, 2)


def keyless(x):
    return 0, 1


def three_numbers(x, key):
    return 0.0, 0.5, 1.0


def by_name(x, key):
    return {"low": 0.0, "high": 1.0}


def short_of_values(x, key):
    return (0, 1) if len(x) < 20 else x / x[-1]


def decision(x, y, key):
    return x[0] / x[1] < y[0] / y[1]


@pytest.mark.parametrize(
    ("role", "function", "error", "message"),
    [
        ("interval", in_numpy, TypeError, "must be a JAX function"),
        ("interval", branching, TypeError, "must be a JAX function"),
        ("interval", keyless, TypeError, r"must be a JAX function of \(x, key\)"),
        ("interval", three_numbers, npri.InputError, "must give two numbers"),
        ("interval", by_name, npri.InputError, "must give two numbers.*not a dict"),
        ("interval", short_of_values, npri.InputError, r"must give .* shape \(20,\)"),
        ("test", noisy, TypeError, r"must be a JAX function of \(x, y, key\)"),
        ("test", decision, npri.InputError, "must give one number.*bool"),
    ],
)
def test_a_bad_function_is_refused_by_name_before_any_work(
    role, function, error, message, tmp_path
):
    options = {f"{role}s": function, "versus": "gamma:2", "checkpoint": tmp_path / "c"}
    with pytest.raises(error, match=f"^The {role} {function.__name__} {message}"):
        cell(n=[5, 20], **options)
    assert not list(tmp_path.iterdir())


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"tests": "jackknife"}, "Say where the second comes from"),
        ({"versus": "gamma:2", "tests": "bca"}, "A test must be one of"),
        ({"versus": ["gamma:2", "gamma:3", 9]}, "versus takes populations"),
        ({"versus": []}, "at least one of versus"),
        ({"versus": ("gamma:2", 2.5)}, "must be a whole number"),
        ({"versus": ("gamma:2", 2)}, "n = 2 is too small"),
        ({"versus": "pareto:1.5", "index": "cv"}, "undefined|infinite"),
        (
            {"versus": "gamma:2", "estimators": lambda x: x[0] / x[1]},
            "no standard error, so it does not go with the jackknife test",
        ),
    ],
)
def test_bad_comparisons(options, message):
    with pytest.raises(npri.InputError, match=message):
        cell(**options)


# ---- The command

COMMAND = [
    "simulate",
    "--index",
    "gini",
    "--population",
    "gamma:1",
    "--n",
    "12",
    "--replicates",
    "300",
]


@pytest.mark.slow
def test_the_command_gives_the_functions_table_and_draws_power(command, tmp_path):
    flags = "--versus gamma:3 --versus-n 8 --test delta --format json"
    flags += " --cluster-size 2 --cluster-correlation 0.4"
    page = tmp_path / "report.html"
    status, output, notes = command(*COMMAND, *flags.split(), "--report", page)
    assert status == 0, notes
    options = {"versus": ("gamma:3", 8), "sampling": npri.ClusterSampling(2, 0.4)}
    expected = cell("gamma:1", 12, tests="delta", n_replicates=300, **options)
    assert json.loads(output) == [expected]
    html = page.read_text(encoding="utf-8")
    assert "Power, gamma:1 against gamma:3" in html
    assert "Tests: nominal 5%. Clusters of 2, correlated 0.4." in html


@pytest.mark.parametrize(
    ("flags", "message"),
    [
        ("--test delta", "--versus"),
        ("--versus-n 5", "goes with --versus"),
        ("--versus gamma:1 --test t", "--test must be one of"),
        ("--cluster-size 3", "go together"),
        ("--cluster-size 5 --cluster-correlation 0.1", "no multiple"),
    ],
)
def test_the_command_refuses(command, flags, message):
    status, output, notes = command(*COMMAND, *flags.split())
    assert (status, output) == (2, "")
    assert message in notes
