"""Traced groups by segment sums, which pad nothing and compile one program.

`segments` has the sums by group, and `cleaning` checks and scales each group. The
indices that are functions of sums are in `of_sums`, and those that need one sort of all
the rows are in `of_ranks`. `errors` turns their effects into standard errors.
"""
