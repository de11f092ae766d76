"""Round a control with a large singular arc on an unstructured mesh, and print it by position."""

import json
import sys

import mbcontrol as mb
import numpy as np
from dolfinx import fem

part = mb.read_mesh(f"meshes/{sys.argv[1]}").mesh
V = fem.functionspace(part, ("Lagrange", 1))
model = mb.Elliptic(mb.diffusion(V, 0.1, reaction=1.0), target=lambda x: 0.4 * np.sin(3 * x[0]))
# One accurate level with a large γ: its control is unique, and far from the set.
relaxed = mb.solve(model, mb.Multibang([-1, 0, 1], 1e-6), solver="reduced", gammas=[0.1], rtol=1e9)
rounded = relaxed.round()
owned = V.dofmap.index_map.size_local
rows = np.column_stack([V.tabulate_dof_coordinates().round(9), rounded.control.x.array])[:owned]
control = sorted(part.comm.allreduce(rows.tolist()))
if part.comm.rank == 0:
    print(json.dumps({"mixed": relaxed.off_set, "method": rounded.details["method"], "u": control}))
