"""Geometry of a region known only by its bounds and its level function."""
