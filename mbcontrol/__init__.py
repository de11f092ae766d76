"""Optimal control of differential equations with multibang, switching and sparse structure."""

from importlib import import_module as _import_module
from typing import Any as _Any

from .basics import runtime as _runtime

__version__ = "0.1.0"

# Each name loads on first use, so that a run imports only what it needs.
_MODULES = {
    "Error": "errors",
    "InputError": "errors",
    "NotConverged": "errors",
    "Region": "fem.regions",
    "solve": "solving",
    "Result": "result",
    "OutputFolder": "output.output_folder",
    "dirichlet": "fem.forms",
    "diffusion": "fem.forms",
    "elasticity": "fem.forms",
    "Model": "models.base",
    "Elliptic": "models.elliptic",
    "Penalty": "penalties.base",
    "Multibang": "penalties.multibang",
    "radial_set": "penalties.multibang",
    "concentric_set": "penalties.multibang",
    "boundary": "fem.regions",
    "read_mesh": "meshes",
    "Switching": "penalties.switching",
    "MultiSwitching": "penalties.multiswitching",
    "Sparse": "penalties.sparse",
    "SoftMultibang": "penalties.soft_multibang",
    "L1": "penalties.bounded",
    "Quadratic": "penalties.bounded",
    "Actuators": "controls.actuators",
    "Strips": "controls.actuators",
    "Parabolic": "models.parabolic",
    "Periodic": "models.periodic",
    "Bloch": "models.bloch",
    "Wave": "models.wave",
    "taylor_test": "taylor",
}
__all__ = sorted(_MODULES)


def __getattr__(name: str) -> _Any:
    if name not in _MODULES:
        raise AttributeError(f"mbcontrol has no public name {name!r}")
    return getattr(_import_module(f".{_MODULES[name]}", __name__), name)


def __dir__() -> list[str]:
    return [*__all__, "__version__"]


_runtime.start()
