"""`analyze`: from a table to rows of results.

`pipeline` has the stages in order. Once the rows are selected, `groups` turns them into
the verbs' arguments, `running` has `estimates` call the verbs, and `findings` and
`report` show what came of it. A stream goes through `streaming` and `binned` in place
of the selection and the groups.

A function `note` is passed along, which tells the user what was read or left out.
pandas is imported only when an analysis starts.
"""
