"""The shortcuts and thresholds that more than one target uses."""
