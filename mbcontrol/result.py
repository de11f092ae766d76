"""The outcome of a solve."""

import os
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import TYPE_CHECKING, Any

from .basics.checks import file_path
from .errors import InputError, NotConverged
from .output.closing import closing_lines
from .solvers.estimate import Estimate
from .solvers.record import FAULT, Record

if TYPE_CHECKING:
    from matplotlib.figure import Figure
    from numpy.typing import ArrayLike

    from .fem.trajectory import Trajectory
    from .meshes.curvature import Projection


class Result(Record):
    """A control, what it achieves, and how far from optimal it can be. The same on every rank.

    Attributes:
        control, state, adjoint, target: DOLFINx Functions where they live on a mesh, functions of
            time that give such Functions where they also depend on time, and otherwise arrays.
        active_set: The penalty's label at each control point, in the control's form.
        objective: F + ∫ g of this control.
        gap: A bound on |objective − minimum|, or None if the problem is not convex.
        status: "converged", or the reason why not.
        gamma: The last regularisation parameter.
        off_set: How many control points lack the wanted structure.
        history: For each γ a dict with gamma, krylov, off_set, objective and gap.
        details: Further figures that depend on the model, the penalty and the solver.
        violation: The largest of any constraint, in its own units.
        multipliers: For each constraint: by how much the objective would fall for each unit by
            which its bound rose. A number for a budget, and for a state a field of its nodes'.
        observed: What the target is compared with, if that is not the state.
        seconds: The wall time of "setup" and "solve".
    """

    def __str__(self) -> str:
        """The objective, the gap, the constraints and the tracking error, in a few lines."""
        return "\n".join(closing_lines(self))

    def round(
        self,
        *,
        dwell_time: float | Sequence[float] | Mapping[Any, float] | None = None,
        max_switches: int | None = None,
        time_limit: float | None = None,
        previous: "ArrayLike | Trajectory | None" = None,
        interface_cost: float | None = None,
    ) -> "Result":
        """A result whose control is exactly admissible, and keeps the constraints. Collective.

        It takes only admissible values, or has one active component at most. Its gap bounds the
        distance from the best such control. If none is found, it warns and has the status
        "infeasible". Writing it writes this result too.

        Args:
            dwell_time: The shortest time for which a value, or an actuator, stays selected. Or one
                for each: a list in their order, or a dict by value. `Relays` and `L1` have "off"
                and "on".
            max_switches: The most changes of that selection, at each place and for each relay.
            time_limit: Seconds in which to search on, and to prove the best control of a linear
                model with few actuators.
            previous: The control's rows before t = 0, oldest first. Their last run goes on as long
                as its dwell time demands.
            interface_cost: A weight of the total variation in the search alone. By default only a
                material layout gets one, if it would otherwise rest on single cells.
        """
        from .rounding import round_record

        options = {"dwell_time": dwell_time, "max_switches": max_switches, "time_limit": time_limit}
        options["interface_cost"] = interface_cost
        return trusted(Result(**vars(round_record(self.relaxed or self, previous, **options))))

    def estimate(self, *, boundary: "Projection | None" = None) -> Estimate:
        """Estimate by how much the mesh and the steps make the objective wrong. Collective.

        For a rounded or an evaluated result, that is the error of this very control. From now on,
        `write` and `str` include the estimate. The objective stays as it is.

        Args:
            boundary: For a curved boundary, a function that takes points x near it, of shape
                (3, n), and gives the nearest ones on it. By default the mesh's polygon counts.

        Raises:
            InputError: The model, its elements or its total variation allow no estimate.
        """
        from .estimating import estimate_record

        self.estimates[:] = [estimate_record(self, boundary)]
        return self.estimates[0]

    def write(
        self,
        directory: str | os.PathLike[str],
        *,
        plot: bool = False,
        fields: bool = True,
        every: int = 1,
        extra: Mapping[str, Any] | None = None,
    ) -> Path:
        """Write summary.json and the fields, and return the folder that holds them. Collective.

        A result that has not converged goes to the subfolder `failed`, or `failed-2` and so on, if
        it would replace one that has.

        Args:
            directory: Created if need be.
            plot: Also draw pictures. Where that is not possible, a note says why.
            fields: Whether to write the files for ParaView.
            every: Write the fields only at every n-th step in time, and at the last.
            extra: Further entries for the summary.
        """
        from .output.writing import Wanted, write_record

        if not isinstance(extra or {}, Mapping):
            raise InputError("extra must be a dict of further entries for the summary")
        wanted = Wanted(plot, fields, every)
        return write_record(self, file_path(directory, "directory"), wanted, extra or {})

    def plot(self) -> "Figure | None":
        """A Matplotlib figure of the control, the target, the state and their difference.

        A notebook shows it, and its `savefig` writes it. Collective: rank 0 gets the figure, and
        the other ranks get None.

        Raises:
            MissingExtra: Matplotlib is not installed.
        """
        from .output.pictures import figure_of

        return figure_of(self)


def trusted(result: Result) -> Result:
    """The result, unless it has failed the final check."""
    if FAULT in result.details:
        raise NotConverged(result.details[FAULT], result)
    return result
