"""Samples that do not fit in memory, as mergeable summaries.

`pieces` checks and bins arrays, and `shards` and `with_dask` do that where the data
lie. `points` turns the bins into a small sample with counts, which the verbs take as
they take any other. `enclosures` bounds what an index of the raw data can be.
"""
