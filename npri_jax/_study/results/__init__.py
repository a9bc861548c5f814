"""A study's table, and its checkpoints."""
