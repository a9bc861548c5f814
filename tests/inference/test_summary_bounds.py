"""`error_bound` holds on data that are made to break it, and is small on incomes.

NPRI_CROSSED multiplies the examples, as in test_crossed_options.py.
"""

import os

import numpy as np
import pandas as pd
import pytest
from hypothesis import Phase, given, seed, settings
from hypothesis import strategies as st

import npri_jax as npri
from tests.support import oracle

TIMES = int(os.environ.get("NPRI_CROSSED", "1"))
GINI = npri.Gini()
WIDTH = 2.0**-10
"""Of a bin between 1 and 2."""
TAKE_DEBTS = [
    GINI,
    npri.Share(0, 0.5),
    npri.Share(0.9, 1),
    npri.Share(0.25, 0.2501),
    npri.Palma(),
    npri.Hoover(),
    npri.CoefficientOfVariation(),
    npri.QuantileRatio(0.9, 0.5),
]
OTHERS = [
    npri.Theil(),
    npri.MeanLogDeviation(),
    *map(npri.GeneralizedEntropy, (-3, 1e-9, 0.02, 0.5, 2, 7)),
    *map(npri.Atkinson, (0.5, 1, 2, 40)),
]


def heavy_ties(rng, n):
    """A heap among others in its own bin."""
    x = rng.choice([1.3, 1.3 + WIDTH / 3, 1.5, 900], n, p=rng.dirichlet([0.3] * 4))
    return x + (rng.random(n) < 0.05) * rng.uniform(-WIDTH, WIDTH, n)


def on_edges(rng, n):
    """Two values at the ends of one bin reach the Gini's lower bound."""
    edges = 1 + WIDTH * rng.integers(-1, rng.integers(1, 4), n)
    return np.nextafter(edges, edges * rng.choice([0, 1, 2], n))


def filling_a_bin(rng, n):
    """Evenly spaced values reach the upper one."""
    return 1 + WIDTH * np.arange(1, n + 1) / n


def nearly_equal(rng, n):
    return rng.choice([1, 1.7]) * (
        1 + 10.0 ** rng.uniform(-16, -4) * rng.normal(size=n)
    )


def one_huge(rng, n):
    x = rng.choice([heavy_ties, nearly_equal, spread_out])(rng, n)
    x[rng.integers(n)] = 10.0 ** rng.choice([3, 12, 20, 100])
    return x


def spread_out(rng, n):
    return rng.lognormal(0, rng.choice([0.01, 1, 10]), n)


def over_every_decade(rng, n):
    return 10.0 ** rng.uniform(-300, 300, n)


KINDS = [
    heavy_ties,
    on_edges,
    filling_a_bin,
    nearly_equal,
    one_huge,
    spread_out,
    over_every_decade,
]


def drawn(kind, rng):
    n = rng.choice([2, 3, 10, 101, 2000, 20_000], p=[0.1, 0.1, 0.2, 0.3, 0.2, 0.1])
    x = kind(rng, n)
    if kind is not over_every_decade:
        # A power of two keeps the values on their edges.
        x = x * 2.0 ** rng.choice([0, 0, -990, -1030, 600])
    change = rng.choice(["none", "zeros", "debts"], p=[0.6, 0.2, 0.2])
    if change != "none":
        x[rng.random(n) < rng.uniform(0, 0.45)] *= 0 if change == "zeros" else -1
    options = {}
    if rng.random() < 0.5:
        options["weights"] = rng.lognormal(0, rng.choice([0, 0.5, 3, 12]), n) * 0.1
    if rng.random() < 0.3:
        options["counts"] = rng.integers(1, rng.choice([3, 10**9]), n)
    return x, options, bool(change == "debts")


def in_parts(x, options, has_debts, rng):
    parts = np.array_split(rng.permutation(len(x)), rng.choice([1, 1, 2, 7]))
    return sum(
        npri.summarize(
            x[part],
            **{role: values[part] for role, values in options.items()},
            allow_negative=has_debts,
        )
        for part in parts
    )


@pytest.mark.slow
@pytest.mark.parametrize("kind", KINDS, ids=lambda kind: kind.__name__)
def test_the_bound_holds(kind):
    finite_bounds = []

    @seed(TIMES)
    @settings(max_examples=25 * TIMES, derandomize=False, phases=[Phase.generate])
    @given(st.integers(0, 2**32 - 1))
    def check(number):
        rng = np.random.default_rng(number)
        x, options, has_debts = drawn(kind, rng)
        summary = in_parts(x, options, has_debts, rng)
        options |= {"allow_negative": has_debts, "on_invalid": "nan"}
        for index in TAKE_DEBTS if has_debts else TAKE_DEBTS + OTHERS:
            for unbiased in (True, False) if index is GINI else (True,):
                exact = npri.estimate(index, x, unbiased=unbiased, **options)
                found = npri.estimate(
                    index, summary, unbiased=unbiased, on_invalid="nan"
                )
                if not np.isnan([exact, found]).any():
                    bound = summary.error_bound(index)
                    assert abs(found - exact) <= bound, (index, found, exact)
                    finite_bounds.append(bound < 1e-2 * max(abs(exact), 1))

    check()
    assert np.mean(finite_bounds) > 0.7


@pytest.mark.parametrize("case", [oracle.GINI, oracle.THEIL, oracle.PALMA], ids=str)
def test_it_holds_against_the_definition(case):
    rng = np.random.default_rng(0)
    x = 1 + rng.uniform(0, 3 * WIDTH, 60)
    weights = rng.lognormal(size=60)
    summary = npri.summarize(x, weights)
    error = npri.estimate(case.index, summary) - oracle.definition(case, x, weights)
    assert 0 < abs(error) <= summary.error_bound(case.index)


def test_the_ginis_bound_is_nearly_reached():
    x = np.repeat([np.nextafter(1, 2), 1 + WIDTH], [9000, 1000])
    summary = npri.summarize(x)
    error = abs(npri.estimate(GINI, summary) - npri.estimate(GINI, x))
    assert 0.99 < error / summary.error_bound(GINI) <= 1


def heaped_wages():
    """A fifth earn the minimum wage, and a third report round thousands."""
    wages = np.random.default_rng(0).lognormal(10, 0.8, 300_000)
    wages[:60_000] = 15_080
    wages[60_000:160_000] = wages[60_000:160_000].round(-3)
    return wages


def assert_six_decimals(x, weights=None):
    summary = npri.summarize(x, weights)
    error = npri.estimate(GINI, summary) - npri.estimate(GINI, x, weights=weights)
    assert abs(error) <= summary.error_bound(GINI) < 1e-6


def test_the_gini_of_heaped_wages_has_six_decimals():
    assert_six_decimals(heaped_wages())


def test_the_gini_of_real_incomes_has_six_decimals(outside_data):
    people = pd.read_csv(outside_data("ipums_cps_00158.csv.gz"))
    people = people[people.INCTOT.between(0, 10**7) & (people.ASECWT > 0)]
    households = pd.read_csv(outside_data("eusilc.csv"))
    for x, weights in (
        (people.INCTOT, people.ASECWT),
        (households.eqIncome, households.rb050),
    ):
        assert_six_decimals(x)
        assert_six_decimals(x, weights)
