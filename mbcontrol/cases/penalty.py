"""The section [penalty]."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np

from ..basics.checks import Array
from ..models.base import Model, layout_of
from ..penalties.abilities import HasBounds
from ..penalties.base import Penalty
from ..penalties.bounded import L1, Quadratic
from ..penalties.multibang import Multibang
from ..penalties.multiswitching import MultiSwitching
from ..penalties.relays import Relays
from ..penalties.soft_multibang import SoftMultibang
from ..penalties.sparse import Sparse
from ..penalties.switching import Switching
from ..solvers.placing import placed
from . import values
from .control import variables_of
from .formulas import Formula
from .report import Report
from .tables import Table
from .values import Kind


@dataclass(frozen=True)
class _Varying:
    """A bound that is a formula of place and time."""

    formula: Formula

    def __call__(self, x: Array | float, t: float = 0.0) -> Array | float:
        if isinstance(x, np.ndarray):
            return self.formula(x, t)
        return float(self.formula(np.zeros((3, 1)), x)[0])  # actuators give the time alone


def _bound(table: Table, value: Any) -> float | _Varying:
    formula = table.formula(value)
    return _Varying(formula) if formula.variables else values.constant(formula)


# The class, its required arguments and its optional ones.
_PENALTIES: dict[str, tuple[Callable[..., Penalty], list[str], list[str]]] = {
    "multibang": (Multibang, ["values", "alpha"], ["costs"]),
    "relays": (Relays, ["levels"], ["alpha", "most_on"]),
    "soft-multibang": (SoftMultibang, ["values", "alpha", "beta"], []),
    "switching": (Switching, ["alpha", "beta"], ["lower", "upper"]),
    "multiswitching": (MultiSwitching, ["alpha"], ["lower", "upper"]),
    "sparse": (Sparse, ["alpha", "beta"], ["lower", "upper"]),
    "l1": (L1, ["beta"], ["alpha", "lower", "upper"]),
    "quadratic": (Quadratic, ["alpha"], ["lower", "upper"]),
}
_KINDS: dict[str, Kind[Any]] = {
    "values": values.list_of(values.one_or_list(values.number)),
    "costs": values.list_of(values.number),
    "alpha": values.one_or_list(values.non_negative),
    "beta": values.positive,
    "levels": values.one_or_list(values.number),
    "most_on": values.whole(1),
}
_BOUNDS = ("lower", "upper")
_ONE_ALPHA = {"multibang": values.non_negative, "soft-multibang": values.positive}


def read_penalty(table: Table, equation: Table) -> tuple[Penalty | None, float]:
    """The penalty, and the weight of the total variation."""
    kind, penalty = table.get("type", values.choice(*_PENALTIES), required=True), None
    if kind is not None:
        make, required, optional = _PENALTIES[kind]
        kinds = _KINDS | ({"alpha": _ONE_ALPHA[kind]} if kind in _ONE_ALPHA else {})
        kinds |= dict.fromkeys(_BOUNDS, values.one_or_list(partial(_bound, table)))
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
    table.finish([*_KINDS, *_BOUNDS], kind and f"the penalty {kind!r}")
    return penalty, variation


def check_bounds(penalty: Penalty, model: Model, report: Report) -> None:
    """Report the faults that show only at the control's points. Collective."""
    if not isinstance(penalty, HasBounds):
        return
    layout, faults = layout_of(model), len(report)
    known = variables_of(layout)
    for key, given in penalty.given_bounds().items():
        entries = given if isinstance(given, list) else [given]
        used = {name for e in entries if isinstance(e, _Varying) for name in e.formula.variables}
        if absent := used - known:
            report.add(
                f"penalty.{key}",
                f"cannot depend on {min(absent)}, since this control does not",
            )
    if len(report) == faults:
        with report.at("penalty"):
            placed([penalty], model, layout)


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
