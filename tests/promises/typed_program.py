"""For the type checker, never run. Each marked line is a mistake that it must report,
and no other line is."""

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd

import npri_jax as npri
from npri_jax import plot

gini, x = npri.Gini(), np.ones(5)


def loss(incomes: jax.Array, p: jax.Array) -> jax.Array:
    return npri.estimate(npri.Power(p), incomes) + npri.standard_error(
        npri.Theil(), incomes, method="delta"
    )


def summary(frame: pd.DataFrame, index: npri.Index) -> tuple[float, float, int]:
    result = npri.confidence_interval(
        index, frame["x"], clusters=["a", "b"], key=jax.random.key(0), method="bca"
    )
    return (
        float(result.high - result.low),
        npri.influence(index, [1, 2.5]).std(),
        index.order,
    )


npri.simulate(
    [gini, "scv"],
    [npri.Gamma(3), "pareto:3"],
    [10, 20],
    n_replicates=9,
    key=0,
    intervals=["delta"],
).rows()
npri.population_value(
    npri.Custom(lambda a, b: jnp.abs(a - b), 2, 1), npri.Gamma([1, 2])
).round(3)
npri.estimate(index=gini, x=range(9), nan_policy="omit")
binned = npri.summarize(np.ones(3) for _ in range(2)) + npri.summarize([1, 2])
npri.estimate(gini, binned).round(3) + binned.error_bound(gini) + binned.n

npri.estimate(gini, x, method="combination")  # mistake
npri.estimate(gini, x, nan_policy="drop")  # mistake
npri.estimate(gini, x, weight=x)  # mistake
npri.estimate(x, gini)  # mistake
npri.estimate(npri.Gini, x)  # mistake
npri.estimate(gini, x).low  # mistake
npri.estimate(gini, jnp.ones(3)).meen()  # mistake
npri.standard_error(gini, x, method="bootstrap")  # mistake
npri.influence(gini, x, clusters=x)  # mistake
npri.confidence_interval(gini, x, method="studentised")  # mistake
npri.confidence_interval(gini, x, key="seed")  # mistake
npri.confidence_interval(gini, x).lower  # mistake
npri.confidence_interval(gini, x).low.upper()  # mistake
npri.compare(gini, x, x, method="welch")  # mistake
npri.compare(gini, x, x).p_value  # mistake
npri.fit_gamma(x).scale  # mistake
npri.goodness_of_fit(x).ks.stat  # mistake
npri.population_value(gini, 3.0)  # mistake
npri.exact_variance(gini, npri.Pareto(3), 10)  # mistake
npri.simulate(gini, "gamma:3", 10, n_replicates=9, key=0, intervals="exact")  # mistake
npri.simulate(gini, 3.0, 10, n_replicates=9, key=0)  # mistake
npri.simulate(gini, "gamma:3", 10, n_replicates=9, key=0).table()  # mistake
npri.Gamma(3).samples(0, 5)  # mistake
npri.Power("2")  # mistake
npri.Power(2).q  # mistake
npri.Gini(2)  # mistake
binned.error_bound("gini")  # mistake
gini.kernal(1, 2)  # mistake
text: str = npri.population_value(gini, npri.Gamma(3))  # mistake
plot.lorenz(x, weight=x)  # mistake
