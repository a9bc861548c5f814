"""`analyze`: from a table to rows of results.

`selection` picks the rows and reads the columns, `groups` turns them into the verbs' arguments, `estimates` calls the
verbs, and `result` and `report` show what came of it. pandas is imported only when an analysis starts.
"""
