import dataclasses
import gc
import json
import os
from pathlib import Path

import jax
import pytest
from hypothesis import settings

from tests.support import shapes
from tests.support.processes import STARTED

jax.config.update("jax_numpy_rank_promotion", "raise")
jax.config.update("jax_numpy_dtype_promotion", "strict")
gc.set_threshold(200_000)  # tracing makes many objects and little garbage
# The command's compilation cache must not reach the developer's home folder.
os.environ["NPRI_NO_CACHE"] = "1"
# PyTorch is optional, so its tests run only when their file is named.
collect_ignore = ["api/test_torch.py"]


def pytest_addoption(parser):
    parser.addoption(
        "--gpu",
        action="store_true",
        help="run tests/backends/test_gpu.py on a real GPU",
    )
    parser.addoption(
        "--quick-compile",
        action="store_true",
        help="leave XLA's machine code unoptimized",
    )
    parser.addoption(
        "--check-shapes",
        action="store_true",
        help="hold the shapes in the package's types to the arrays that it is given",
    )


def pytest_configure(config):
    # Most tests run a program once, on a few numbers, so compiling is nearly all their
    # time.
    if config.getoption("--quick-compile"):
        flags = [
            "--xla_backend_optimization_level=0",
            "--xla_cpu_parallel_codegen_split_count=1",
        ]
        # Nor does any test read the source lines that JAX attaches to each operation.
        jax.config.update("jax_traceback_in_locations_limit", 0)
        if jax.__version_info__ < (0, 11):
            flags.append("--xla_cpu_use_fusion_emitters=false")
        os.environ["XLA_FLAGS"] = " ".join([*flags, os.environ.get("XLA_FLAGS", "")])
    if config.getoption("--check-shapes"):
        shapes.check_on_import("npri_jax")


settings.register_profile(
    "seeded", derandomize=True, database=None, deadline=None, max_examples=40
)
settings.load_profile("seeded")


@pytest.fixture
def x64():
    with jax.enable_x64(True):
        yield


@pytest.fixture
def retraced(monkeypatch):
    """Changes some thresholds of a module. Code that was traced under others must not
    be found again."""

    def change(module, **values):
        for name, value in values.items():
            monkeypatch.setattr(module, name, value)
        jax.clear_caches()

    yield change
    jax.clear_caches()


@pytest.fixture
def compiled_procedures(monkeypatch):
    """A short study then takes a long one's programs, and does not call the verbs that
    a test compares it with."""
    monkeypatch.setattr("npri_jax._backends.cpu.thresholds.UNCOMPILED_VALUES", 0)


@pytest.fixture
def outside_data():
    """Finds a data file that the project may not redistribute, in the folder that
    NPRI_DATA names.

    Where that folder exists, a missing file is a failure and not a skip.
    """
    folder = Path(
        os.environ.get("NPRI_DATA", Path(__file__).parents[2] / "shared" / "data")
    )

    def find(name):
        if not folder.exists() and "NPRI_DATA" not in os.environ:
            pytest.skip(
                f"{name} is outside data; set NPRI_DATA to a folder that holds it"
            )
        assert (folder / name).exists(), f"{folder} lacks {name}"
        return folder / name

    return find


@pytest.fixture(autouse=True, scope="module")
def _release_compiled_code():
    yield
    jax.clear_caches()


@pytest.fixture(autouse=True)
def _trace_for_the_cpu_alone(request, monkeypatch):
    """A call under `jit` traces an accelerator's program too, and a CPU then drops it.

    That is half of the tracing, so all but the quick tests skip it, unless they are
    marked `every_platform`. The program that they compile and run is the same.
    """
    marks = {mark.name for mark in request.node.iter_markers()}
    is_skipped = marks & {"slow", "heavy"} and "every_platform" not in marks
    if is_skipped and jax.default_backend() == "cpu":
        monkeypatch.setattr(jax.lax, "platform_dependent", lambda cpu, default: cpu())


@pytest.fixture(autouse=True)
def _keep_to_the_declared_shapes():
    yield
    mismatches = sorted(shapes.MISMATCHES)
    shapes.MISMATCHES.clear()
    shapes.CALLS.clear()
    assert not mismatches, "\n".join(mismatches)


@pytest.fixture(autouse=True)
def _leave_no_process():
    yield
    while STARTED:
        with STARTED.pop() as process:
            process.kill()


@pytest.fixture
def command(capsys):
    """Runs `npri` in this process. Gives its status, output and notes."""
    from npri_jax._app.command import run

    def call(*arguments):
        status = run(list(map(str, arguments)))
        return status, *capsys.readouterr()

    return call


@pytest.fixture
def analyze(command, tmp_path):
    """The Gini of a file, or of this content. Gives the rows, or else the status, and
    the notes."""

    def call(content, *arguments):
        path = content if isinstance(content, Path) else tmp_path / "data"
        if path is not content:
            path.write_bytes(content.encode() if isinstance(content, str) else content)
        status, output, notes = command(
            "analyze",
            path,
            "--index",
            "gini",
            "--interval",
            "delta",
            "--format",
            "json",
            *arguments,
        )
        return (json.loads(output) if status == 0 else status), notes

    return call


@dataclasses.dataclass
class Compilations:
    count: int = 0

    def __call__(self, event, duration, **_):
        self.count += event.endswith("backend_compile_duration")


@pytest.fixture
def compilations():
    counter = Compilations()
    jax.monitoring.register_event_duration_secs_listener(counter)
    yield counter
    jax.monitoring.unregister_event_duration_listener(counter)
