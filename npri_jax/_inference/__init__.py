"""Estimates, errors, intervals and tests, from a statistic's effects and from its
values under other masses. Nothing here knows which index it has."""
