"""The studies that a search for a sample size runs, and what it knows without them."""

from __future__ import annotations

import bisect
import contextlib
import math
from typing import Any

from npri_jax._api.population import asymptotic_variance
from npri_jax._base.errors import InputError, collected_warnings
from npri_jax._base.options import GAMMA_ESTIMATORS
from npri_jax._base.rounding import ceiling_division
from npri_jax._indices.base import Index, functional_of
from npri_jax._populations import Population
from npri_jax._study.engine.procedures import procedures_of
from npri_jax._study.engine.samples import visits
from npri_jax._study.plan.arguments import make_plan
from npri_jax._study.plan.clusters import ClusterSampling
from npri_jax._study.plan.plan import Sampler
from npri_jax._study.planning.search import USUAL_SLOPE
from npri_jax._study.results.printing import ResultRow
from npri_jax._study.simulate import simulate

_VISITS = 2**29
"""About the most that one study may take, which is several seconds on a CPU."""
_REPLICATES = 500, 20_000
"""The fewest and the most of one study. The most fix a size to about 1%."""
_GREATEST_N = 200_000
"""Past it a sample leaves the cache, and each of its values takes far longer."""
_PILOT_REPLICATES = 4000
_PILOT_SIZES = 500, 8000
"""Of the studies that measure a variance, and how it falls."""
_LEAST_SLOPE = 0.45
"""Of the standard error between those. A smaller one shows a heavy tail."""


class Trials:
    """Studies of one cell at any size. A size here counts clusters, if there are any.

    `options` are those of `simulate`.
    """

    def __init__(
        self,
        index: Index,
        population: Sampler,
        n_replicates: int | None,
        **options: Any,
    ) -> None:
        self._index = index
        self._population = population
        self._n_replicates = n_replicates
        self._options = options
        sampling = options["sampling"]
        self.unit = sampling.size if isinstance(sampling, ClusterSampling) else 1
        """The observations for each unit of a size."""

        least_n = functional_of(index).facts.least_n
        has_methods = bool(options.get("intervals") or options.get("tests"))
        # A standard error needs one observation to spare, and two clusters.
        least = ceiling_division(max(least_n, 2) + has_methods, self.unit)
        n = max(least, 1 + has_methods) * self.unit
        replicates = 2 if n_replicates is None else n_replicates
        self.plan = make_plan(index, [population], n, replicates, **options)
        """At the least size. Making it has checked the arguments."""
        self.warnings: list[str] = []
        """Those of the last study. The earlier sizes are no part of the answer."""

    def _cost(self, size: int) -> int:
        """The time of one replicate, counted in values that are drawn or resampled."""
        (group,) = self.plan.groups
        (cell,) = self.plan.cells
        n = size * self.unit
        sizes = (n,) * len(group.sizes)
        procedures = procedures_of(self.plan, cell, group.sizes)
        of_estimate = visits(functional_of(self._index), n)
        return of_estimate + sum(procedure.visits(sizes) for procedure in procedures)

    @property
    def sizes(self) -> range:
        """Those at which a study is quick enough."""
        least = self.plan.sizes[0] // self.unit
        every = range(least, max(least, _GREATEST_N // self.unit) + 1)
        most = _VISITS // _REPLICATES[0]
        return every[: max(1, bisect.bisect_right(every, most, key=self._cost))]

    def row(self, size: int) -> ResultRow:
        fewest, most = _REPLICATES
        affordable = min(max(_VISITS // self._cost(size), fewest), most)
        with collected_warnings() as self.warnings:
            study = simulate(
                self._index,
                self._population,
                size * self.unit,
                n_replicates=self._n_replicates or affordable,
                progress=False,
                **self._options,
            )
        return study.rows()[0]

    def _piloted(self, population: Sampler) -> tuple[float, float]:
        """The variance times the size, and the slope at which its root still falls."""
        of_estimates = {"intervals": (), "tests": (), "versus": None}
        options = self._options | of_estimates
        pilots = Trials(self._index, population, _PILOT_REPLICATES, **options)
        sizes = pilots.sizes
        large = min(max(_PILOT_SIZES[1] // self.unit, 16 * sizes.start), sizes[-1])
        small = max(large * _PILOT_SIZES[0] // _PILOT_SIZES[1], sizes.start)
        before, after = (pilots.row(size)["empirical_se"] for size in (small, large))
        has_slope = small < large and before > 0 and after > 0
        slope = math.log(before / after, large / small) if has_slope else USUAL_SLOPE
        return after**2 * large, slope

    def variance(self) -> tuple[float, bool]:
        """That of the estimate, or of the difference of two, times a large size.

        It also says whether that product has settled, so that it holds at any larger.
        """
        has_formula = self.plan.sampling is None and (
            self.plan.estimators[0] not in GAMMA_ESTIMATORS
        )
        total = 0.0
        is_settled = True
        for population in self.plan.all_populations:
            if has_formula and isinstance(population, Population):
                with contextlib.suppress(InputError):  # it is infinite, or unknown
                    total += float(asymptotic_variance(self._index, population))
                    continue
            variance, slope = self._piloted(population)
            total += variance
            is_settled &= slope >= _LEAST_SLOPE
        return total, is_settled
