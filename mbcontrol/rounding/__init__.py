"""From a relaxed control to one that hardware can apply."""

from .candidates import check_rounding, round_record

__all__ = ["check_rounding", "round_record"]
