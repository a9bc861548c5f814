"""The summary of a JAX array that lies on several devices.

Each shard is read by the process that holds it, a piece at a time. The whole array is
never put together, and only summaries pass between processes.
"""

from __future__ import annotations

import pickle
from typing import Any

import jax
import numpy as np
from jaxtyping import Shaped

from npri_jax._base.errors import InputError, naming
from npri_jax._inference.summaries.pieces import Vectors, of_array, require_one_sample
from npri_jax._inference.summaries.summary import Summary, merged, merged_summaries
from npri_jax._input.convert import unconverted_array
from npri_jax._input.rules import Rules


def is_sharded(value: object) -> bool:
    return isinstance(value, jax.Array) and len(value.sharding.device_set) > 1


def _of_own_shards(
    vectors: Vectors, model: Shaped[jax.Array, " n"], rules: Rules
) -> Summary:
    """Every vector is cut where `model` is."""

    def laid_out(vector: object) -> Any:
        is_jax = isinstance(vector, jax.Array)
        return jax.device_put(vector, model.sharding) if is_jax else vector

    vectors = vectors.map(laid_out)

    def of_shard(shard: jax.Shard) -> Summary:
        def own_part(vector: Any) -> Any:
            if not isinstance(vector, jax.Array):
                return vector[shard.index]
            shards = vector.addressable_shards
            return next(own.data for own in shards if own.device == shard.device)

        (span,) = shard.index
        with naming(f"the shard on device {shard.device.id}"):
            return of_array(vectors.map(own_part), rules, span.start or 0)

    # A shard may have copies on other devices, and only the first of them counts.
    originals = [shard for shard in model.addressable_shards if shard.replica_id == 0]
    return merged_summaries(map(of_shard, originals))


def _from_every_process(outcome: Summary | InputError) -> list[Summary | InputError]:
    """As bytes, since JAX would narrow float64, and needs one shape for all."""
    from jax.experimental.multihost_utils import process_allgather

    message = np.frombuffer(pickle.dumps(outcome), np.uint8)
    longest = int(process_allgather(np.int32(len(message))).max())
    messages = process_allgather(np.pad(message, (0, longest - len(message))))
    # A pickle has its own end, so the padding is not read.
    return [pickle.loads(row.tobytes()) for row in messages]


def of_sharded(vectors: Vectors, rules: Rules) -> Summary:
    """If the devices belong to several processes, each of them must make this call."""
    vectors = vectors.map_named(unconverted_array)
    require_one_sample(vectors)
    model = next(filter(is_sharded, vectors))
    if model.is_fully_addressable:
        return _of_own_shards(vectors, model, rules)
    outcome: Summary | InputError
    try:
        outcome = _of_own_shards(vectors, model, rules)
    except InputError as error:
        outcome = error  # the others would wait for this process forever
    summaries = []
    for found in _from_every_process(outcome):
        if isinstance(found, InputError):
            raise found
        summaries.append(found)
    return merged(summaries)
