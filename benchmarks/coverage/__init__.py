"""The tables of docs/coverage.md: `python -m benchmarks.coverage [TABLE ...]`.

tests/inference/test_coverage.py holds parts of each kind.
"""
