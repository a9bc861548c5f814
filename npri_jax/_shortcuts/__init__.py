"""Quicker ways to what the families give plainly.

`catalogue` lists every shortcut by its job, and is the only module that the layers
above look one up in. `switch` turns them off, which changes no result.
"""
