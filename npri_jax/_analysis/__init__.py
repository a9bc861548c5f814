"""`analyze`: from a table to rows of results. pandas is imported only when an analysis
starts.

`selection` picks the rows and reads the columns, `groups` turns them into the verbs'
arguments, `running` has `estimates` call the verbs, and `findings` and `report` show
what came of it.
"""
