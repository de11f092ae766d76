"""The libraries below the package: their versions, and what to say if they are missing."""

import platform
from collections.abc import Iterator
from contextlib import contextmanager, suppress

from ..errors import MissingExtra

VERSION = "0.1.0"
_FENICSX = ("mpi4py", "dolfinx", "petsc4py", "basix", "ufl", "ffcx")


@contextmanager
def needing_fenicsx() -> Iterator[None]:
    """Turn a failed import of the stack into advice."""
    try:
        yield
    except ModuleNotFoundError as error:
        if isinstance(error, MissingExtra) or str(error.name).split(".")[0] not in _FENICSX:
            raise
        hint = f"{error}. Install mbcontrol with its extra 'fenicsx'"
        raise MissingExtra(hint, name=error.name) from None


def versions() -> dict[str, str]:
    """Of the package, and of as much of its stack as is installed."""
    import numpy as np
    import scipy

    found = {"mbcontrol": VERSION, "python": platform.python_version()}
    with suppress(MissingExtra), needing_fenicsx():
        from mpi4py import MPI
        import dolfinx
        import ufl
        from petsc4py import PETSc

        vendor, release = MPI.get_vendor()
        found |= {
            "dolfinx": dolfinx.__version__,
            "ufl": ufl.__version__,
            "petsc": ".".join(map(str, PETSc.Sys.getVersion())),
            "mpi": f"{vendor} {'.'.join(map(str, release))}",
        }
    return found | {"numpy": np.__version__, "scipy": scipy.__version__}
