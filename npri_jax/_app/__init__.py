"""The application on top of the library: the `npri` command, and `analyze`."""
