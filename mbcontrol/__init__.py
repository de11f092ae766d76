"""Optimal control of differential equations with multibang, switching and sparse structure."""

import typing as _typing
from importlib import import_module as _import_module

from .basics import runtime as _runtime
from .basics import stack as _stack

__version__ = _stack.VERSION

# Editors and type checkers see the names here. At run time each loads on first use, so that a run
# imports only what it needs. A test keeps the two lists alike.
if _typing.TYPE_CHECKING:
    from .adapting import adapt as adapt
    from .controls.actuators import Actuators as Actuators
    from .controls.actuators import Strips as Strips
    from .controls.layout import ControlLayout as ControlLayout
    from .controls.operators import DirichletControl as DirichletControl
    from .errors import Error as Error
    from .errors import InputError as InputError
    from .errors import NotConverged as NotConverged
    from .evaluating import evaluate as evaluate
    from .fem.forms import diffusion as diffusion
    from .fem.forms import dirichlet as dirichlet
    from .fem.forms import elasticity as elasticity
    from .fem.regions import Region as Region
    from .fem.regions import boundary as boundary
    from .meshes import read_mesh as read_mesh
    from .models.base import Model as Model
    from .models.bloch import Bloch as Bloch
    from .models.elliptic import Elliptic as Elliptic
    from .models.parabolic import Parabolic as Parabolic
    from .models.periodic import Periodic as Periodic
    from .models.stationary import Stationary as Stationary
    from .models.transient import Transient as Transient
    from .models.wave import Wave as Wave
    from .objectives.constraints import Budget as Budget
    from .objectives.constraints import StateBounds as StateBounds
    from .objectives.sensors import Sensors as Sensors
    from .output.output_folder import OutputFolder as OutputFolder
    from .penalties.base import Penalty as Penalty
    from .penalties.bounded import L1 as L1
    from .penalties.bounded import Quadratic as Quadratic
    from .penalties.multibang import Multibang as Multibang
    from .penalties.multibang import concentric_set as concentric_set
    from .penalties.multibang import radial_set as radial_set
    from .penalties.multiswitching import MultiSwitching as MultiSwitching
    from .penalties.relays import Relays as Relays
    from .penalties.soft_multibang import SoftMultibang as SoftMultibang
    from .penalties.sparse import Sparse as Sparse
    from .penalties.switching import Switching as Switching
    from .result import Result as Result
    from .solving import solve as solve
    from .taylor import taylor_test as taylor_test
else:
    _NAMES = {
        "adapting": ["adapt"],
        "controls.actuators": ["Actuators", "Strips"],
        "controls.layout": ["ControlLayout"],
        "controls.operators": ["DirichletControl"],
        "errors": ["Error", "InputError", "NotConverged"],
        "evaluating": ["evaluate"],
        "fem.forms": ["diffusion", "dirichlet", "elasticity"],
        "fem.regions": ["Region", "boundary"],
        "meshes": ["read_mesh"],
        "models.base": ["Model"],
        "models.bloch": ["Bloch"],
        "models.elliptic": ["Elliptic"],
        "models.parabolic": ["Parabolic"],
        "models.periodic": ["Periodic"],
        "models.stationary": ["Stationary"],
        "models.transient": ["Transient"],
        "models.wave": ["Wave"],
        "objectives.constraints": ["Budget", "StateBounds"],
        "objectives.sensors": ["Sensors"],
        "output.output_folder": ["OutputFolder"],
        "penalties.base": ["Penalty"],
        "penalties.bounded": ["L1", "Quadratic"],
        "penalties.multibang": ["Multibang", "concentric_set", "radial_set"],
        "penalties.multiswitching": ["MultiSwitching"],
        "penalties.relays": ["Relays"],
        "penalties.soft_multibang": ["SoftMultibang"],
        "penalties.sparse": ["Sparse"],
        "penalties.switching": ["Switching"],
        "result": ["Result"],
        "solving": ["solve"],
        "taylor": ["taylor_test"],
    }
    _MODULES = {name: module for module, names in _NAMES.items() for name in names}
    __all__ = sorted(_MODULES)

    def __getattr__(name: str) -> object:
        if name not in _MODULES:
            raise AttributeError(f"mbcontrol has no public name {name!r}")
        with _stack.needing_fenicsx():
            return getattr(_import_module(f".{_MODULES[name]}", __name__), name)

    def __dir__() -> list[str]:
        return [*__all__, "__version__"]


_runtime.start()
