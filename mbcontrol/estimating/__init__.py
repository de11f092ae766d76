"""The error of an objective against the continuous problem, by dual weighted residuals."""

from .estimate import estimate_record, expected_seconds

__all__ = ["estimate_record", "expected_seconds"]
