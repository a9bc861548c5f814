"""The runner's entry: on the host, or as pure JAX on the devices that hold the data."""

from __future__ import annotations

import functools
import math
from collections.abc import Callable

import jax
from jax.sharding import NamedSharding, PartitionSpec
from jaxtyping import Float, PyTree

from npri_jax._backends import catalogue as shortcuts
from npri_jax._backends.common import thresholds
from npri_jax._backends.runner.groups import run_groups
from npri_jax._backends.runner.host import run_on_host
from npri_jax._backends.runner.surveys import run_each_survey, sizes_by_row
from npri_jax._backends.runner.transforms import run_traced
from npri_jax._backends.runner.work import Work
from npri_jax._base.arrays.library import Array, is_traced, namespace
from npri_jax._base.arrays.parameters import cast, working_type
from npri_jax._base.arrays.scopes import numpy_rules, require_xla
from npri_jax._core.protocol.functional import Functional
from npri_jax._core.samples.sample import Sample
from npri_jax._input.request import Request, raise_for
from npri_jax._input.rules import Rules

_jitted = jax.jit(run_traced, static_argnums=(0, 1))


@functools.partial(jax.jit, static_argnums=(0, 1, 2))
def _by_shard(
    sharding: NamedSharding,
    work: Work,
    rules: Rules,
    functional: Functional,
    raw: Sample,
    shared: PyTree,
) -> PyTree:
    """Each device works on the rows it holds."""
    mesh = sharding.mesh
    rows = PartitionSpec(*sharding.spec[: raw.x.ndim - 1])
    specs = jax.tree.map(lambda a: rows if a.ndim > 1 else PartitionSpec(), raw)
    if mesh.explicit_axes:
        raw = jax.tree.map(
            lambda a, spec: jax.reshard(a, NamedSharding(mesh, spec)), raw, specs
        )
    return jax.shard_map(
        functools.partial(run_traced, work, rules),
        mesh=mesh,
        in_specs=(PartitionSpec(), specs, PartitionSpec()),
        out_specs=rows,
        check_vma=False,
    )(functional, raw, shared)


def _known_sharding(x: Float[Array, "*batch length"]) -> NamedSharding | None:
    """Under `jit`, only explicit shardings are known. XLA propagates the others."""
    sharding = jax.typeof(x).sharding if is_traced(x) else getattr(x, "sharding", None)
    is_split = isinstance(sharding, NamedSharding) and any(sharding.spec)
    return sharding if is_split else None


def _for_its_size(work: Work, request: Request) -> Functional | None:
    """The functional, made ready for many samples of one size if there are many."""
    functional = request.functional
    sample = request.sample
    samples = math.prod(sample.x.shape[:-1]) * max(work.resamples, 1)
    if functional is None or not thresholds.is_worth_a_table(samples):
        return functional
    n = int(sample.n.max()) if request.output.on_host else sample.length
    with numpy_rules():
        sized = shortcuts.for_size(functional, n, work.with_effects)
    if sized is functional or request.output.on_host:
        return sized
    dtype = working_type(request.output.dtype)
    return cast(sized, dtype, lambda leaf, to: namespace(leaf).asarray(leaf, to))


def execute(
    work: Work, request: Request, shared: PyTree = None, needs_jax: bool = False
) -> tuple[PyTree, Float[Array, "*batch"]]:
    """Run a core on every row of a request.

    Returns:
        The core's result, with NaN for invalid rows, which `request.output.restore`
        puts in the user's form; and the factor by which each row was scaled down.
    """
    request = request._replace(functional=_for_its_size(work, request))
    if request.output.on_host:
        return run_on_host(work, request, shared, needs_jax), request.scale
    require_xla()
    # The rules are static, and another wording of a message must not compile anew.
    rules = request.rules._replace(purpose="", zeros=request.rules.zeros[:1])
    sizes = sizes_by_row(request)
    if request.groups is not None:
        result, scale = run_groups(work, rules, request, shared, sizes)
        with numpy_rules():
            return result, scale * request.scale[..., None]
    run: Callable[..., PyTree] = _jitted
    if sizes is not None:
        run = functools.partial(run_each_survey, sizes=sizes)
    elif (sharding := _known_sharding(request.raw.x)) is not None:
        run = functools.partial(_by_shard, sharding)
    result, valid, scale = run(work, rules, request.functional, request.raw, shared)
    is_concrete = not is_traced(valid, request.raw)
    can_explain = is_concrete and not rules.is_lenient
    if can_explain and not valid.all() and valid.is_fully_addressable:
        raise_for(request)
    return result, scale * request.scale
