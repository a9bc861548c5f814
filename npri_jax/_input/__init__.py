"""The edge: input is converted and checked here, once, and results go back in the form
it came in."""
