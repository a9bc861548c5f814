"""The mathematics of indices, in families. Each meets the protocol in a plain way."""
