"""From a relaxed control to one that hardware can apply."""

from .rounding import check_rounding, infeasible_message, round_record

__all__ = ["check_rounding", "infeasible_message", "round_record"]
