"""The indices, in a folder for each family.

An index's file holds its public class, and the mathematics that no other index shares.
`base.py` says what such a class declares.
"""
