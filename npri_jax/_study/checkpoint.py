"""A study's progress on disk. docs/checkpoints.md describes the format."""

import contextlib
import dataclasses
import hashlib
import json
import os
import sys
import time
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import jax
import numpy as np

from npri_jax._errors import InputError
from npri_jax._indices import Custom, CustomFunctional, Index
from npri_jax._output.atomic import remove_leftovers, write_atomically
from npri_jax._populations import Discrete, Population
from npri_jax._study.functions import OwnFunction, method_names
from npri_jax._study.migration import migrate
from npri_jax._study.plan import Plan, lasting_name
from npri_jax._study.probes import estimator_values, signature
from npri_jax._study.progress import Progress
from npri_jax._study.quantiles import quantile_function
from npri_jax._study.truth import user_draws
from npri_jax._verbs.estimate import estimate

FORMAT = "npri-jax checkpoint"
VERSION = 3
_SECONDS_BETWEEN_SAVES = 1.0


def _functional_signature(index: CustomFunctional) -> list[float]:
    """Its range, which ends intervals, and its estimates from a few fixed samples."""
    turns = np.arange(1, 8 * 64 + 1).reshape(8, 64) ** 2 * 0.6180339887498949 % 1
    x = np.exp((turns - 0.5) * np.geomspace(0.1, 6, 8)[:, None])
    # The arctangent keeps an infinite bound within JSON.
    return [*np.arctan(index.range).tolist(), *estimate(index, x).tolist()]


def _index_signature(index: Index) -> list[float]:
    """A user's function has no name to go by, so it is known by some of its values."""
    if isinstance(index, CustomFunctional):
        return _functional_signature(index)
    if not isinstance(index, Custom):
        return []
    turns = (
        np.arange(1, 64 * index.order + 1).reshape(index.order, 64) ** 2
        * 0.6180339887498949
        % 1
    )
    x = np.exp((turns - 0.5) * np.geomspace(0.1, 20, 64))
    return [float(index.bound), *(index.kernel(*x) / x.sum(0)).tolist()]


def _block_means(x: np.ndarray) -> list[float]:
    x = np.sort(np.where(np.isfinite(x), x, -1))
    return x.reshape(32, -1).mean(1).tolist()


def _population_signature(plan: Plan, population: Any) -> list[float]:
    """A user's population is known by a few order statistics of one fixed sample.

    Clusters are drawn from its quantiles, and so it is then known by those.
    """
    if isinstance(population, Population):
        return []
    if plan.sampling and (quantile := quantile_function(population)):
        values = quantile((np.arange(4096) + 0.5) / 4096)
        return _block_means(values)
    with plan.scope():
        x = np.array(
            jax.jit(lambda key: user_draws(population, key, 4096))(
                np.zeros(2, np.uint32)
            ),
            float,
        )
    return _block_means(x)


def _function_signature(plan: Plan, own: OwnFunction) -> list[float]:
    """It may do something else at each size."""
    return [
        value
        for n in plan.sizes
        for value in signature(own, plan.sizes_for(own, n), plan.cluster_size)
    ]


def _estimator_signature(plan: Plan, estimator: object) -> list[float]:
    if not isinstance(estimator, OwnFunction):
        return []
    return estimator_values(estimator, min(plan.sizes), plan.cluster_size)


def describe(plan: Plan) -> dict[str, Any]:
    """All that fixes a study's numbers, except how many replicates it runs."""
    has_methods = bool(plan.intervals or plan.tests)
    versus = plan.versus and [lasting_name(plan.versus.population), plan.versus.size]
    return {
        "key": plan.key.tolist(),
        "dtype": plan.dtype.name,
        "indices": [str(index) for index in plan.indices],
        "versus": versus,
        "populations": list(map(lasting_name, plan.all_populations)),
        "estimators": plan.estimator_names(),
        "sizes": plan.sizes,
        "sampling": plan.sampling and dataclasses.asdict(plan.sampling),
        "intervals": method_names(plan.intervals),
        "tests": method_names(plan.tests),
        "functions": [f"{own.role.noun} {own.name}" for own in plan.functions],
        "confidence_level": plan.confidence_level if has_methods else None,
        "n_resamples": plan.n_resamples if has_methods else None,
        "index_signatures": [_index_signature(index) for index in plan.indices],
        "population_signatures": [
            _population_signature(plan, one) for one in plan.all_populations
        ],
        "estimator_signatures": [
            _estimator_signature(plan, one) for one in plan.estimators
        ],
        "function_signatures": [
            _function_signature(plan, own) for own in plan.functions
        ],
    }


_OWNERS = {
    "index_signatures": "indices",
    "population_signatures": "populations",
    "estimator_signatures": "estimators",
    "function_signatures": "functions",
}
"""For each list of signatures, the list that names what they belong to."""


def difference(theirs: dict[str, Any], ours: dict[str, Any]) -> str | None:
    """The first way in which two descriptions differ."""
    tolerance = 1e-9 if ours["dtype"] == "float64" else 1e-5
    for name, value in ours.items():
        if name not in _OWNERS:
            if theirs[name] != value:
                return f"it has {name} {theirs[name]}, not {value}"
            continue
        for owner, a, b in zip(ours[_OWNERS[name]], theirs[name], value, strict=True):
            if a is None:  # an earlier version did not keep it
                continue
            if len(a) != len(b) or not np.allclose(
                a, b, rtol=tolerance, atol=1e-15 * np.max(np.abs(b), initial=0)
            ):
                return f"its {owner} gives other values than this one"
    return None


def _rounding_advice(plan: Plan, saved_names: list[str]) -> str | None:
    """Why a discrete SciPy law may have been saved under another digest, if one was.

    The file is refused all the same: a digest cannot tell rounding from another law.
    """
    # Another study's file may hold another number of populations.
    for population, saved in zip(plan.all_populations, saved_names, strict=False):
        if not isinstance(population, Discrete):
            continue
        name = lasting_name(population)
        kind_and_length = name.rpartition("-")[0]
        if saved != name and saved.startswith(f"{kind_and_length}-"):
            return (
                f"If it was saved for {population.name}, another processor or "
                "version of SciPy or NumPy rounded that law's probabilities "
                "differently: resume it on the machine that saved it"
            )
    return None


def _digest(content: dict[str, Any]) -> str:
    return hashlib.sha256(
        json.dumps(content, sort_keys=True, separators=(",", ":")).encode()
    ).hexdigest()


@contextlib.contextmanager
def _exclusive(path: Path) -> Iterator[None]:
    """An advisory lock beside `path`. The system releases it however the process
    ends."""
    lock = path.with_name(f"{path.name}.lock")
    while True:
        with open(lock, "a") as file:
            try:
                if sys.platform == "win32":
                    import msvcrt

                    msvcrt.locking(file.fileno(), msvcrt.LK_NBLCK, 1)
                else:
                    import fcntl

                    fcntl.flock(file, fcntl.LOCK_EX | fcntl.LOCK_NB)
            except (BlockingIOError, PermissionError):
                raise InputError(
                    f"The checkpoint {path} is in use by another run. Wait for it, or "
                    "choose another file."
                ) from None
            # The run before may have removed the file between our opening and locking
            # it.
            if lock.exists() and os.path.samestat(os.fstat(file.fileno()), lock.stat()):
                try:
                    yield
                finally:
                    with contextlib.suppress(OSError):
                        lock.unlink()
                return


class Checkpoint:
    def __init__(self, path: Path, plan: Plan, description: dict[str, Any]) -> None:
        self.path = Path(os.path.realpath(path))
        self.plan = plan
        self.description = description
        self._due = 0.0
        self._saved = -1

    @contextlib.contextmanager
    def held(self) -> Iterator[None]:
        if not self.path.parent.is_dir():
            raise FileNotFoundError(
                f"The checkpoint's folder {self.path.parent} does not exist."
            )
        with _exclusive(self.path):
            remove_leftovers(self.path)
            yield

    def _refusal(self, reason: str) -> InputError:
        return InputError(
            f"The checkpoint {self.path} {reason}. It is left untouched; move it, or "
            "choose another."
        )

    def load(self) -> Progress | None:
        if not self.path.exists():
            return None
        try:
            content = json.loads(self.path.read_bytes())
        except (ValueError, RecursionError):
            raise self._refusal(
                "is damaged or is no checkpoint: it is not whole JSON"
            ) from None
        if not isinstance(content, dict) or content.get("format") != FORMAT:
            raise self._refusal("is no npri-jax checkpoint")
        if content.get("version") not in range(1, VERSION + 1):
            raise self._refusal(
                f"has format version {content.get('version')!r}, and this release "
                f"reads versions 1 to {VERSION}"
            )
        if content.pop("sha256", None) != _digest(content):
            raise self._refusal("is damaged: its checksum does not match")
        migrate(content)
        if reason := difference(content["study"], self.description):
            if advice := _rounding_advice(self.plan, content["study"]["populations"]):
                reason = f"{reason}. {advice}"
            raise self._refusal(f"belongs to another study: {reason}")
        progress = Progress.from_json(content["progress"])
        most = max(group.done for group in progress.totals)
        if most > self.plan.n_replicates:
            raise self._refusal(
                f"already holds {most:,} replicates, and sums cannot be cut back to "
                f"{self.plan.n_replicates:,}"
            )
        self._saved = progress.done
        return progress

    def save(self, progress: Progress) -> None:
        if progress.done == self._saved:
            return
        started = time.monotonic()
        content = {
            "format": FORMAT,
            "version": VERSION,
            "study": self.description,
            "progress": progress.to_json(),
        }
        try:
            write_atomically(
                self.path, json.dumps(content | {"sha256": _digest(content)}) + "\n"
            )
        except OSError as error:
            advice = (
                "What was saved before is intact: fix the cause, then run the same "
                "command to resume."
            )
            raise OSError(
                error.errno,
                f"Cannot save the checkpoint {self.path}: {error.strerror}. {advice}",
            ) from error
        finished = time.monotonic()
        # On a slow disk, save less often: at most a fiftieth of the time goes here.
        self._due = finished + max(_SECONDS_BETWEEN_SAVES, 50 * (finished - started))
        self._saved = progress.done

    def save_if_due(self, progress: Progress) -> None:
        if time.monotonic() >= self._due:
            self.save(progress)
