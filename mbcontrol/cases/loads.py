"""Sources and boundary fluxes."""

from dataclasses import dataclass
from typing import Any

import ufl

from .site import Nodal


@dataclass(frozen=True)
class Load:
    """The integral of factor · density · test function over the density's region."""

    density: Nodal
    factor: Any = 1

    def form(self, V: Any) -> Any:
        product = ufl.inner(self.density.function, ufl.TestFunction(V))
        return self.density.region.integral(self.factor * product)
