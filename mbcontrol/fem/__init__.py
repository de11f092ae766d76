"""Spaces, regions, forms and fields, on DOLFINx."""
