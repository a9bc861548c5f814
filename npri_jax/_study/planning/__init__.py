"""The sample size that a goal asks for, which studies at a few sizes find."""
