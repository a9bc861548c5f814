"""The jobs of `benchmarks.gpu` in PyTorch, with no checks of their input."""

from collections.abc import Callable

import torch
from torch import Tensor


def _ranks(x: Tensor) -> Tensor:
    return torch.arange(x.shape[-1], dtype=x.dtype, device=x.device)


def gini(x: Tensor) -> Tensor:
    n = x.shape[-1]
    return (x.sort().values * (2 * _ranks(x) - (n - 1))).sum(-1) / ((n - 1) * x.sum(-1))


def theil(x: Tensor) -> Tensor:
    r = x / x.mean(-1, keepdim=True)
    return (r * r.log()).mean(-1)


def _by_group(terms: Tensor, ids: Tensor, count: int) -> Tensor:
    return terms.new_zeros(count).index_add(0, ids, terms)


def group_theil(x: Tensor, ids: Tensor, count: int) -> Tensor:
    sizes = _by_group(torch.ones_like(x), ids, count)
    amounts = _by_group(x, ids, count)
    return _by_group(x * x.log(), ids, count) / amounts - (amounts / sizes).log()


def group_gini(x: Tensor, ids: Tensor, count: int) -> Tensor:
    x, by_value = x.sort()
    ids, by_group = ids[by_value].sort(stable=True)
    x = x[by_group]
    n = _by_group(torch.ones_like(x), ids, count)
    ranks = _ranks(x) - (n.cumsum(0) - n)[ids]
    distances = _by_group(x * (2 * ranks + 1 - n[ids]), ids, count)
    return distances / ((n - 1) * _by_group(x, ids, count))


def gradient(function: Callable[..., Tensor]) -> Callable[..., Tensor]:
    def slopes(x: Tensor, *others: Tensor) -> Tensor:
        x = x.detach().requires_grad_()
        return torch.autograd.grad(function(x, *others).sum(), x)[0]

    return slopes


def gini_percentiles(x: Tensor, count: int) -> Tensor:
    picks = torch.randint(len(x), (count, len(x)), device=x.device)
    return gini(x[picks]).quantile(x.new_tensor([0.025, 0.975]))


def gini_study(shape: Tensor, replicates: int, n: int) -> Tensor:
    return gini(torch.distributions.Gamma(shape, 1).sample((replicates, n))).mean()
