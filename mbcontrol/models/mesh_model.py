"""What all models on a mesh share."""

from typing import Any

import numpy as np

from ..basics.checks import Array
from ..controls.layout import ControlLayout
from ..errors import InputError
from ..fem.clock import STOPPED, Clock
from ..fem.disposal import dispose_after
from ..fem.residuals import Unknowns
from ..fem.space import Space
from .base import Model


class MeshModel(Model):
    """A model whose PETSc objects belong to its space."""

    _space: Space
    _clock = STOPPED
    _unknowns = Unknowns()

    def _set_up(
        self, layout: ControlLayout, components: int, *, fields: int, times: Array | None = None
    ) -> None:
        """The state consists of `fields` fields in space, and is written at the `times`."""
        self.control_layout, self.components = layout, components
        self.comm, self.weights = self._space.comm, layout.weights
        self._fields, self._times = fields, np.zeros(1) if times is None else times
        dispose_after(self, self._space)

    def __repr__(self) -> str:
        return super().__repr__().replace(", ", f", {self.state_unknowns():,} state unknowns, ", 1)

    def close(self) -> None:
        self._space.destroy()

    def check_open(self) -> None:
        if self._space.is_destroyed:
            raise InputError("the model has been closed")

    def time_constant(self) -> Any:
        """The user's Constant that stands for t in UFL, or None."""
        return next((each for each, at in self._clock.items() if at is float), None)

    def clock(self) -> Clock:
        return self._clock

    def unknowns(self) -> Unknowns:
        return self._unknowns

    def state_mesh(self) -> Any:
        return self._space.mesh

    def field_times(self) -> list[float]:
        return self._times.tolist()

    def space_size(self) -> tuple[int, int]:
        """The mesh's dimension, and the unknowns of one step or coefficient."""
        return self._space.dimension, self._space.global_size

    def state_unknowns(self) -> int:
        return self._space.global_size * self._fields
