"""A periodic control that is given by its Fourier coefficients."""

from typing import Any, Literal

import numpy as np
from numpy.typing import NDArray

from ..basics.checks import Array
from ..fem.fourier import Coefficients, FourierSeries, Harmonics
from .layout import ControlLayout


class CoefficientLayout(ControlLayout):
    """The places of another layout, coefficient by coefficient.

    Its `times` are only those at which a table shows the series.
    """

    def __init__(self, spatial: ControlLayout, harmonics: Harmonics, times: Array) -> None:
        vars(self).update(vars(spatial))
        self._spatial, self._harmonics, self.times = spatial, harmonics, times
        self.weights = np.outer(self.durations, self.place_weights).ravel()

    @property
    def kind(self) -> Literal["coefficients"]:
        return "coefficients"

    @property
    def spatial(self) -> Any:
        return self._spatial

    @property
    def durations(self) -> Array:
        return self._harmonics.weights

    @property
    def stamps(self) -> Array:
        return np.array([k + 0.5 * (part == "sin") for k, part in self._harmonics.labels])

    @property
    def is_table(self) -> bool:
        return self.spatial.is_table

    def place_ids(self) -> NDArray[np.int64]:
        return self.spatial.place_ids()

    def present(self, values: Array, name: str, fill: float = 0.0) -> Any:
        kind = FourierSeries if name == "control" else Coefficients  # labels have no sum
        V, rows = self.spatial.assemble(self.split(values), fill)
        return kind(V, name, self._harmonics, rows)
