"""From a relaxed control to one that hardware can apply."""

from .result import check_rounding, round_result

__all__ = ["check_rounding", "round_result"]
