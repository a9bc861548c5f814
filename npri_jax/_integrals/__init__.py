"""Expectations of kernels under a population.

Variances are built from Hoeffding components δ_c of the kernel g / C - I Σx, which has
mean zero, each divided by (m μ)². The estimator's asymptotic variance is m² δ_1.
Centring the kernel first avoids the cancellation in the delta-method formula.
"""
