"""All that the rest of the package may ask of an index.

`functional` has what every index gives, and `optional` and `enclosures` what only some
do. `plug_in` and `quadrature` derive effects and population values from an estimate
alone. `reweighted`, `dominant` and `ranges` handle the edge cases for all indices.
"""
