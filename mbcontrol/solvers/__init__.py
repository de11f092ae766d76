"""Optimisation methods. They know no particular model."""
