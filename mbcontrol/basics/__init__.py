"""Checks of arguments, and the process: its ranks, signals and files."""
