"""The terms of a problem, beyond its data."""
