"""All that the rest of the package may ask of an index.

`functional` has what every index gives, and `optional` what only some do. The other
modules derive effects and population values from an estimate alone.
"""
