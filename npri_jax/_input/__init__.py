"""The edge of the package. Input passes through once: it is converted (`arguments`),
checked (`checks`), and built into a sample (`clean`). `request` takes those steps."""
