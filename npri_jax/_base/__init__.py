"""What every layer uses. Nothing here knows an index or a sample."""
