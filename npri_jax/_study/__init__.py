"""Monte Carlo studies.

A study is a grid. A cell is one population, sample size, index and estimator, and the
population of a second sample if there are tests. The cells that differ only in their
index and estimator are a group, and share their draws. A replicate is one sample of a
group, or one pair of samples.

`plan` checks what `simulate` was given, and makes a `Plan`. Then, for each group, the
driver of `engine` runs compiled steps over the replicates, a round at a time. In a
round each device works through some tiles, and a tile is a run of replicates that lie
side by side in an array. Only sums of the results are kept, in a `Progress`, which
`results` saves in a checkpoint and turns into rows and tables. `planning` runs such
studies to find a sample size.
"""
