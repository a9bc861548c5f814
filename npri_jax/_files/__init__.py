"""Reading tables as people save them. Needs the `all` extra."""
