"""From a file, as people save it, to a `Table`. This needs the `all` extra.

`source` gives the bytes, `formats` picks a reader for them, and `header` finds the
names in a grid of cells. `numbers` and `labels` then read one column each, by the
grammar in `cells`. `folders` reads many Parquet files as one table, and `streams` gives
a table a batch at a time.

A reader guesses only where the evidence is strong, and tells the user of the guess
through its `note` function. Where two readings would give different numbers, it
refuses, and names the option that settles the matter.

Columns go by their position from 0, usually called `j`. Rows of a loaded column go by
their number in the file, from 1, so that a message can point at a cell.
"""
