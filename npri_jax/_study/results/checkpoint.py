"""A study's progress on disk. docs/formats.md describes the format."""

import contextlib
import hashlib
import json
import os
import time
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import filelock

from npri_jax._base.errors import InputError
from npri_jax._base.output.atomic import remove_leftovers, write_atomically
from npri_jax._study.engine.progress import Progress
from npri_jax._study.plan.plan import Plan
from npri_jax._study.results.migration import (
    function_of_scale,
    mark_unknown_truths,
    migrate,
    with_saved_names,
)
from npri_jax._study.results.signatures import describe, difference

FORMAT = "npri-jax checkpoint"
VERSION = 5
_SECONDS_BETWEEN_SAVES = 1.0
_WORK_PER_SAVE = 50
"""On a slow disk, saves come less often: the work between two lasts 50 times as
long."""


def _digest(content: dict[str, Any]) -> str:
    """The checksum, of a text that is the same however the file was laid out."""
    text = json.dumps(content, sort_keys=True, separators=(",", ":"))
    return hashlib.sha256(text.encode()).hexdigest()


def is_checkpoint(path: Path) -> bool:
    """Whether the file is one, of any study, even if it is damaged."""
    with contextlib.suppress(OSError), path.open("rb") as file:
        return f'"{FORMAT}"'.encode() in file.read(2**16)
    return False


class Checkpoint:
    """The file of one study, which `description` tells from any other."""

    def __init__(self, path: Path, plan: Plan) -> None:
        # A save replaces the file, and should not replace a link to it.
        self.path = Path(os.path.realpath(path))
        self.plan = plan
        self.description = describe(plan)
        self._next_save_time = 0.0
        self._replicates_saved: int | None = None

    @contextlib.contextmanager
    def held(self) -> Iterator[None]:
        """Keep other runs away from the file."""
        if not self.path.parent.is_dir():
            raise FileNotFoundError(
                f"The checkpoint's folder {self.path.parent} does not exist."
            )
        lock = filelock.FileLock(f"{self.path}.lock")
        try:
            held = lock.acquire(blocking=False)
        except filelock.Timeout:
            raise InputError(
                f"The checkpoint {self.path} is in use by another run. Wait for it, or "
                "choose another file."
            ) from None
        with held:
            remove_leftovers(self.path)
            yield

    def _refusal(self, reason: str) -> InputError:
        return InputError(
            f"The checkpoint {self.path} {reason}. It is left untouched; move it, or "
            "choose another."
        )

    def _read(self) -> dict[str, Any]:
        """The file's content, checked, and brought to today's version."""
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
        checksum = content.pop("sha256", None)
        if checksum != _digest(content):
            raise self._refusal("is damaged: its checksum does not match")
        migrate(content)
        return content

    def load(self) -> Progress | None:
        """What was saved, or None if there is no file yet."""
        if not self.path.exists():
            return None
        content = self._read()
        study = content["study"]
        truths = content["progress"]["true_values"]
        plan = with_saved_names(self.plan, study["populations"], truths)
        if plan.saved_names:
            self.plan = plan
            self.description = describe(plan)
        if reason := difference(study, self.description):
            raise self._refusal(f"belongs to another study: {reason}")
        if function := function_of_scale(study, self.description):
            raise self._refusal(
                f"holds wrong sums: its {function} depends on the scale, and the "
                "release that saved it gave that function rescaled samples"
            )

        progress = Progress.from_json(content["progress"])
        if content["version"] < 4:
            mark_unknown_truths(self.plan, progress)
        most = max(group.done for group in progress.totals)
        if most > self.plan.n_replicates:
            raise self._refusal(
                f"already holds {most:,} replicates, and sums cannot be cut back to "
                f"{self.plan.n_replicates:,}"
            )
        self._replicates_saved = progress.done
        return progress

    def save(self, progress: Progress) -> None:
        if progress.done == self._replicates_saved:
            return
        started = time.monotonic()
        content = {
            "format": FORMAT,
            "version": VERSION,
            "study": self.description,
            "progress": progress.to_json(),
        }
        text = json.dumps(content | {"sha256": _digest(content)}) + "\n"
        try:
            write_atomically(self.path, text)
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
        pause = max(_SECONDS_BETWEEN_SAVES, _WORK_PER_SAVE * (finished - started))
        self._next_save_time = finished + pause
        self._replicates_saved = progress.done

    def save_if_due(self, progress: Progress) -> None:
        if time.monotonic() >= self._next_save_time:
            self.save(progress)
