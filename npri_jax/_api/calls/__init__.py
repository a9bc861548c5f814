"""How a verb's call reaches batches, groups, summaries and other libraries' arrays."""
