"""From a file, as people save it, to a `Table`. Needs the `all` extra.

`source` gives the bytes, `formats` picks a reader for them, and `header` finds the
names in a grid of cells. `numbers` and `labels` then read one column each, by the
grammar in `cells`. `folders` reads many Parquet files as one table, and `streams` gives
a table a batch at a time.
"""
