"""Options of `simulate`, crossed at random. Each study must give what the verbs give in
NumPy on its own samples. NPRI_CROSSED multiplies the number of studies."""

import os

import jax.numpy as jnp
import numpy as np
import pytest
from scipy import stats

import npri_jax as npri
from tests.study.test_cluster_studies import Exponential
from tests.support.drawn import replicates_of

pytestmark = [pytest.mark.slow, pytest.mark.filterwarnings("ignore::RuntimeWarning")]
STUDIES = 8 * int(os.environ.get("NPRI_CROSSED", "1"))
SEED = 20
"""With this one, the first eight studies also meet `gamma-mle` in a bootstrap."""
COUNT = 24
LEVEL = 0.6
"""So low that both kinds of miss and both decisions are common."""
CHOICES = {
    "index": [
        npri.Gini(),
        npri.SCV(),
        npri.Theil(),
        npri.Palma(),
        npri.MthGini(3),
        npri.QuantileRatio(0.75, 0.25),
        npri.Custom(lambda a, b: jnp.sqrt(a * b), 2, 0.5),
        npri.CustomFunctional(lambda x, p: p @ (x / (p @ x)) ** 0.5, range=(0, 1)),
    ],
    "estimator": [None, "plug-in", None, "gamma-mle"],
    "population": ["gamma:2", "lognormal:1", Exponential(), stats.invgauss(0.5)],
    "versus": ["gamma:2", ("pareto:3", 30), (Exponential(), 21), "gamma:1"],
    "interval": ["jackknife", "delta", "studentized", "bca", "adaptive", "adaptive"],
    "test": ["jackknife", "delta", "studentized", "adaptive"],
    "sampling": [None, npri.ClusterSampling(3, 0.4)] * 2,
    "has_larger_size": [False, True] * 2,
}


def crossed(number):
    """In each run of eight studies, every choice comes up."""
    rng = np.random.default_rng(SEED + number // 8)
    orders = {name: rng.permutation(8) for name in CHOICES}
    chosen = {
        name: choices[orders[name][number % 8] % len(choices)]
        for name, choices in CHOICES.items()
    }
    # The others have no gamma form, or one that takes seconds for each of the verbs.
    has_quick_gamma_form = chosen["index"] in CHOICES["index"][:3]
    if chosen["estimator"] == "gamma-mle" and not has_quick_gamma_form:
        chosen["estimator"] = None
    return chosen


@pytest.mark.parametrize("number", range(STUDIES))
def test_a_study_is_a_loop_over_the_verbs(number, compiled_procedures):
    chosen = crossed(number)
    index = chosen["index"]
    sampling = chosen["sampling"]
    cell = index, chosen["population"], 24
    drawing = {"versus": chosen["versus"], "sampling": sampling}
    shared = {"confidence_level": LEVEL, "n_resamples": 29}
    # The cell comes last in a grid. A larger size may have its samples padded.
    study = npri.simulate(
        index,
        chosen["population"],
        [27, 24] if chosen["has_larger_size"] else 24,
        n_replicates=COUNT,
        key=0,
        estimators=[chosen["estimator"]],
        intervals=chosen["interval"],
        tests=chosen["test"],
        versus=["gamma:5", chosen["versus"]] if number % 2 else chosen["versus"],
        sampling=sampling,
        **shared,
    )
    row = study.rows()[-1]

    limits = []
    pvalues = []
    for x, y, key in zip(*replicates_of(*cell, COUNT, **drawing), strict=True):
        options = shared | {"key": key, "estimator": chosen["estimator"]}
        own = both = None
        if sampling:
            own = np.arange(len(x)) // sampling.size
            both = own, len(x) + np.arange(len(y)) // sampling.size
        interval = npri.confidence_interval(
            index, x, method=chosen["interval"], clusters=own, **options
        )
        limits.append((interval.low, interval.high))
        test = npri.compare(
            index, x, y, method=chosen["test"], clusters=both, **options
        )
        pvalues.append(test.pvalue)

    low, high = np.transpose(limits)
    expected = {
        f"width_{chosen['interval']}": np.mean(high - low),
        f"width_{chosen['interval']}_mcse": stats.sem(high - low),
        f"missed_low_{chosen['interval']}": np.mean(row["true_value"] < low),
        f"missed_high_{chosen['interval']}": np.mean(row["true_value"] > high),
        f"rejection_{chosen['test']}": np.mean(np.array(pvalues) <= 0.4 + 1e-12),
    }
    assert {column: row[column] for column in expected} == pytest.approx(expected)
