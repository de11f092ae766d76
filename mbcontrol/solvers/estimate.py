"""How far an objective is from that of the continuous problem."""

from dataclasses import dataclass, field
from typing import Any

from dolfinx import fem


@dataclass(frozen=True)
class Estimate:
    """An estimate of the error of the mesh and the steps, and no bound. The same on every rank.

    Attributes:
        error: About J_exact − objective; the sum of the next two.
        space, time: The parts of the mesh, and of the time steps or Fourier modes.
        corrected: The objective plus the error.
        indicators: A Function with the size of each cell's share of `space`.
        absolute_space, absolute_time: The sums of the sizes of their shares, in which nothing
            cancels.
        doubts: A sentence for each reason why the estimate may be far off.
    """

    error: float
    space: float
    time: float
    corrected: float
    absolute_space: float
    absolute_time: float
    doubts: tuple[str, ...]
    indicators: fem.Function = field(repr=False)

    def figures(self) -> dict[str, Any]:
        """All but the indicators."""
        return {name: value for name, value in vars(self).items() if name != "indicators"}

    def _sizes(self) -> tuple[float, float]:
        """Of the two parts, where no more cancellation is trusted than is usual."""
        pairs = (self.space, self.absolute_space), (self.time, self.absolute_time)
        space, time = (max(abs(error), absolute / 5) for error, absolute in pairs)
        return space, time

    def __str__(self) -> str:
        """How large the error is, and what to refine."""
        objective, parts = self.corrected - self.error, self._sizes()
        share = f" ({abs(self.error / objective):.2g} of it)" if objective else ""
        advice = "refine the mesh"
        if self.absolute_time:
            advice = "take more steps" if parts[1] > parts[0] else advice
            advice = "refine both" if max(parts) < 3 * min(parts) else advice
        split = f": {self.space:+.1e} from the mesh, and {self.time:+.1e} from the time steps"
        lines = [
            f"The error of the objective is estimated at {self.error:+.1e}{share}"
            f"{split * bool(self.absolute_time)}. To reduce it, {advice}."
        ]
        return "\n".join([*lines, *(f"The estimate is doubtful: {why}." for why in self.doubts)])
