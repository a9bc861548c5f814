"""One object of each kind that users can pickle.

`python -m tests.promises.pickles tests/data/pickles-COMMIT.pickle` stores those that
the installed code can make.
"""

import contextlib
import pickle
import sys
from pathlib import Path

import jax.numpy as jnp
import numpy as np

import npri_jax as npri

X = np.array([12.0, 15, 18, 21, 23, 27, 31, 34, 38, 46, 52, 59])
WEIGHTS = np.array([1.0, 2, 3] * 4)
CLUSTERS = np.arange(12) // 2
FACTORS = np.where(CLUSTERS[:, None] == np.arange(6), 0, 1.2)
TABLE = {"x": X, "a": 0.25 * X + 1, "b": 0.75 * X - 1, "w": WEIGHTS, "c": CLUSTERS}
TABLE |= {f"r{j}": WEIGHTS * FACTORS[:, j] for j in range(6)}

INDICES = {
    "Asymmetric": (1, 2),
    "Atkinson": (0.5,),
    "CoefficientOfVariation": (),
    "Concentration": (),
    "ExtendedGini": (3, 1, 2),
    "GeneralizedEntropy": (2,),
    "Gini": (),
    "Hoover": (),
    "Indicator": (0.3,),
    "Linear": (),
    "LinearOrderStatistic": ([-1, 0, 1],),
    "Maximum": (),
    "MeanLogDeviation": (),
    "Minimum": (),
    "MthGini": (3,),
    "Palma": (),
    "Power": (2,),
    "Product": (),
    "QuantileRatio": (0.9, 0.1),
    "SCV": (),
    "SGini": (3,),
    "Shannon": (),
    "Share": (0.9, 1),
    "ShareRatio": (0.2, 0.2),
    "Theil": (),
}
OTHERS = {
    "ClusterSampling": (5, 0.3),
    "Dagum": (3, 1),
    "Empirical": (X,),
    "GB2": (2, 2, 2),
    "Gamma": (2,),
    "GeneralizedGamma": (1, 2, 2),
    "LogNormal": (1,),
    "Pareto": (3,),
    "SinghMaddala": (3, 1),
}


def distance(a, b):
    return jnp.abs(a - b)


def second_moment(x, p):
    return p @ (x / (p @ x)) ** 2


def _analysis(**options):
    return npri.analyze(TABLE, "x", "gini", interval="delta", **options)


MAKERS = {
    name: lambda name=name, arguments=arguments: getattr(npri, name)(*arguments)
    for name, arguments in (INDICES | OTHERS).items()
} | {
    "Custom": lambda: npri.Custom(distance, 2, 1),
    "CustomFunctional": lambda: npri.CustomFunctional(second_moment),
    "Design": lambda: npri.Design(WEIGHTS, clusters=CLUSTERS),
    "ReplicateDesign": lambda: npri.ReplicateDesign(
        WEIGHTS, WEIGHTS[:, None] * FACTORS, kind="jk1"
    ),
    "an interval": lambda: npri.confidence_interval(npri.Gini(), X, method="delta"),
    "a comparison": lambda: npri.compare(npri.Gini(), X, X**2, method="delta"),
    "a decomposition": lambda: npri.decompose(npri.Theil(), X, CLUSTERS % 2),
    "sources": lambda: npri.decompose_sources([TABLE["a"], TABLE["b"]]),
    "a curve": lambda: npri.lorenz(X, [0.5]),
    "a fit": lambda: npri.goodness_of_fit(X, n_resamples=99, key=0),
    "a study": lambda: npri.simulate("gini", "gamma:2", 10, n_replicates=50, key=0),
    "a table": lambda: MAKERS["a study"]().table("bias"),
    "a replicate": lambda: MAKERS["a study"]().replicate(0, 1),
    "an analysis of clusters": lambda: _analysis(weights="w", clusters="c"),
    "an analysis of replicates": lambda: _analysis(
        weights="w", replicate_weights="r*", replicate_kind="jk1"
    ),
    "an analysis of parts": lambda: _analysis(deciles=True, source=["a", "b"]),
    "an analysis of some rows": lambda: _analysis(where="c>0", fit_gamma=True),
}

if __name__ == "__main__":
    # So that the functions above are pickled under this module's own name.
    from tests.promises import pickles

    stored = {}
    for name, make in pickles.MAKERS.items():
        with contextlib.suppress(AttributeError, TypeError):  # a later release added it
            stored[name] = pickle.dumps(make())
    Path(sys.argv[1]).write_bytes(pickle.dumps(stored))
