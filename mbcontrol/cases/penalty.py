"""The section [penalty]."""

from collections.abc import Callable
from typing import Any

from ..penalties.base import Penalty
from ..penalties.bounded import L1, Quadratic
from ..penalties.multibang import Multibang
from ..penalties.multiswitching import MultiSwitching
from ..penalties.soft_multibang import SoftMultibang
from ..penalties.sparse import Sparse
from ..penalties.switching import Switching
from . import values
from .tables import Table
from .values import Kind

# The class, its required arguments and its optional ones.
_PENALTIES: dict[str, tuple[Callable[..., Penalty], list[str], list[str]]] = {
    "multibang": (Multibang, ["values", "alpha"], ["costs"]),
    "soft-multibang": (SoftMultibang, ["values", "alpha", "beta"], []),
    "switching": (Switching, ["alpha", "beta"], []),
    "multiswitching": (MultiSwitching, ["alpha"], []),
    "sparse": (Sparse, ["alpha", "beta"], []),
    "l1": (L1, ["beta"], ["alpha", "lower", "upper"]),
    "quadratic": (Quadratic, ["alpha"], ["lower", "upper"]),
}
_KINDS: dict[str, Kind[Any]] = {
    "values": values.list_of(values.one_or_list(values.number)),
    "costs": values.list_of(values.number),
    "alpha": values.positive,
    "beta": values.positive,
    "lower": values.one_or_list(values.bound),
    "upper": values.one_or_list(values.bound),
}


def read_penalty(table: Table, equation: Table) -> tuple[Penalty | None, float]:
    """The penalty, and the weight of the total variation."""
    kind, penalty = table.get("type", values.choice(*_PENALTIES), required=True), None
    if kind is not None:
        make, required, optional = _PENALTIES[kind]
        kinds = _KINDS | ({"alpha": values.non_negative} if kind == "l1" else {})
        faults = len(table.report)
        given = {key: table.get(key, kinds[key], required=True) for key in required}
        extra = {key: table.get(key, kinds[key]) for key in optional}
        if len(table.report) == faults:
            with table.report.at(table.name):
                penalty = make(**given, **{key: extra[key] for key in extra if key in table})
    variation = table.get("total_variation", values.non_negative) or 0.0
    if equation.entries.get("type") == "periodic":
        _check_periodic(table, equation)
    elif equation.entries.get("type") in ("diffusion", "elasticity", "heat"):
        table.refuse("acts_on", "applies to periodic problems only")
    else:
        table.get("acts_on", values.text)
    table.finish(_KINDS, kind and f"the penalty {kind!r}")
    return penalty, variation


def _check_periodic(table: Table, equation: Table) -> None:
    """A bound on Fourier coefficients is easily taken for one on values, so there is no default."""
    acts_on = table.get("acts_on", values.choice("coefficients", "values"))
    if "acts_on" not in table:
        table.fault(
            "acts_on",
            'is missing: say "values" to penalise the control at each time, or "coefficients" to '
            "penalise each of its Fourier coefficients",
        )
    elif acts_on is not None:
        needed = "collocation" if acts_on == "values" else "modes"
        if needed not in equation:
            equation.fault(needed, f"is missing; a penalty that acts on {acts_on} needs it")
        if acts_on == "coefficients":
            equation.refuse("collocation", "does not apply to a penalty that acts on coefficients")
