"""`analyze`: from a table to rows of results.

`pipeline` has the stages in order. `selection` picks the rows and reads the columns,
`groups` turns them into the verbs' arguments, `running` has `estimates` call the verbs,
and `findings` and `report` show what came of it. A stream goes through `streaming` and
`binned` in place of the first two.

A function `note` is passed along, which tells the user what was read or left out. What
looks wrong is an error, which names the flag for each reading: `codes`, `totals`,
`brackets` and `suspects` look for that. pandas is imported only when an analysis
starts.
"""
