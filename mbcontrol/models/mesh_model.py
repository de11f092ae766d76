"""What all models on a mesh share."""

from typing import Any, Protocol

import numpy as np
from numpy.typing import NDArray

from ..basics.checks import Array
from ..errors import InputError
from ..fem.disposal import dispose_after
from ..fem.space import Space
from .base import Axis, Layout, Model


class Controls(Protocol):
    """The control points of a model, in space and perhaps in time."""

    @property
    def weights(self) -> Array: ...

    @property
    def axis(self) -> Axis | None: ...

    def ids(self) -> NDArray[np.int64]: ...

    def layout(self) -> Layout: ...

    def present(self, values: Array, name: str, fill: float) -> Any: ...


class MeshModel[C: Controls](Model):
    """A model whose PETSc objects belong to its space, and whose control points describe it."""

    _space: Space

    def _set_control(self, control: C, components: int, fields: int) -> None:
        """`fields` is the number of fields in space that make up the state."""
        self._control, self._fields = control, fields
        self.comm, self.weights, self.components = self._space.comm, control.weights, components
        self._axis = control.axis
        dispose_after(self, self._space)

    def close(self) -> None:
        self._space.destroy()

    def _check_open(self) -> None:
        if self._space.is_destroyed:
            raise InputError("the model has been closed")

    def _present(self, values: Array, name: str, fill: float = 0.0) -> Any:
        return self._control.present(values, name, fill)

    def _unknowns(self) -> int:
        return 2 * self._space.global_size * self._fields

    def _point_ids(self) -> NDArray[np.int64]:
        return self._control.ids()

    def _layout(self) -> Layout:
        return self._control.layout()
