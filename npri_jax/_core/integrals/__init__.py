"""Expectations of kernels under a population.

The kernel is g / C, where C is its bound. The integrals are in y = log(X / mean), so
the mean μ is 1, and the index is I = E[g / C] / m.

Variances are built from the centred kernel g / C - I Σx, whose mean is zero. δ_c is its
c-th Hoeffding component over m², and the estimator's asymptotic variance is m² δ_1.
Centring the kernel first avoids the cancellation in the delta method's formula.
"""
