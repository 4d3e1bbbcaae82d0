"""The strategy `auto`: from the problem alone to the tolerance, with a verdict to trust."""
