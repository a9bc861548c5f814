"""Monte Carlo studies.

A study is a grid. A cell is one population, sample size, index and estimator. The cells
that share a population and a size are a group, and share their draws. A replicate is
one sample of a group, or one pair of samples if there are tests.

`plan` checks what `simulate` was given, and makes a `Plan`. Then, for each group, the
`engine` runs compiled steps over the replicates, a round at a time. In a round each
device works through some tiles, and a tile is a run of replicates that lie side by side
in an array. Only sums of the results are kept, in a `Progress`, which `results` saves
in a checkpoint and turns into the table.
"""
