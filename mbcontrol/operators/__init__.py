"""Discrete state operators: each applies and solves one kind of equation."""
