"""The level and the power of `compare`."""

from collections.abc import Iterator, Sequence
from typing import Any

from benchmarks.coverage.common import GINI, LAWS, Row, percent, study

TESTS = ["adaptive", "studentized", "jackknife"]


def comparison_row(
    population: str,
    other: str,
    sizes: tuple[int, int],
    tests: Sequence[str] = TESTS,
    **options: Any,
) -> Row:
    (row,) = study(
        GINI, population, sizes[0], versus=(other, sizes[1]), tests=tests, **options
    )
    names = dict.fromkeys([f"`{population}`", f"`{other}`"])
    cell = {"population": " and ".join(names), "sizes": "{} and {}".format(*sizes)}
    return cell | percent(row, "rejection", tests)


def levels() -> Iterator[Row]:
    for population in LAWS:
        yield comparison_row(population, population, (20, 500))
    for population in ("gamma:3", "pareto:3", "pareto:1.5"):
        yield comparison_row(population, population, (100, 100))
    twins = "lognormal:1", "gamma:0.89993"  # they have one Gini
    yield comparison_row(*twins, (20, 500))
    yield comparison_row(*reversed(twins), (20, 500))


def powers() -> Iterator[Row]:
    for pair in (("gamma:3", "gamma:2"), ("lognormal:1", "lognormal:0.75")):
        for sizes in ((100, 100), (50, 500)):
            yield comparison_row(*pair, sizes)
