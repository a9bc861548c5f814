"""From a table to the rows and columns that are analysed.

`selection` has the steps in order. What looks wrong is an error, which names the flag
for each reading: `codes`, `totals`, `brackets` and `suspects` look for that.
"""
