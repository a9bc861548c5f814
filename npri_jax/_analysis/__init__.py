"""`analyze`: from a table to rows of results.

`pipeline` has the stages in order. `selection` picks the rows and reads the columns,
`groups` turns them into the verbs' arguments, `running` has `estimates` call the verbs,
and `findings` and `report` show what came of it. A stream goes through `streaming` and
`binned` in place of the first two.

Two functions are passed along. `note` tells the user what was read or left out, and
`doubt` what looks wrong. pandas is imported only when an analysis starts.
"""
