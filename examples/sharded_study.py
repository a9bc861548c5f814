"""A large study, sharded over every device and saved as it goes.

    python examples/sharded_study.py --replicates 100000000 --checkpoint study.json

With no accelerator, JAX_NUM_CPU_DEVICES=4 makes four virtual devices. The table is the
same.
"""

import argparse

import jax

import npri_jax as npri

parser = argparse.ArgumentParser(
    description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter
)
parser.add_argument("--replicates", type=int, default=10_000_000)
parser.add_argument("--checkpoint")
options = parser.parse_args()

study = npri.simulate(
    [npri.Gini(), npri.MthGini(5)],
    [npri.Gamma(3), npri.LogNormal(1), npri.Pareto(3)],
    [10, 50],
    n_replicates=options.replicates,
    key=0,
    mesh=jax.make_mesh((jax.device_count(),), ("replicates",)),
    checkpoint=options.checkpoint,
)
print(
    f"{jax.device_count()} device(s). The bias is zero under gamma, and negative "
    "under the others."
)
print(study)
