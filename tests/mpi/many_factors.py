"""Two open models of y′ = 1 − y² with a factor of MUMPS for each step; prints their y(1)."""

import json
import sys
from pathlib import Path

sys.path.insert(0, str(Path(__file__).parent.parent))

import mbcontrol as mb
from dolfinx import mesh
from equations import SELF, unknowns
from ufl import dx

y, u, v = unknowns(mesh.create_unit_interval(SELF, 1))
F, options = (y**2 - 1 - u) * v * dx, {"pc_factor_mat_solver_type": "mumps"}
setting = {"target": 0, "end_time": 1, "steps": 450, "petsc_options": options}
models = [mb.Transient(F, y, u, **setting) for _ in range(2)]
print(json.dumps([model.simulate().values[-1, 0] for model in models]))
