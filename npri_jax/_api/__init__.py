"""The public functions. Each reads its input and hands a pure core to `execute`."""
