"""`Stationary` and `Transient` against a plain time loop. `benchmarks/drawn.py` runs more seeds."""

import pytest
from drawn_comparison import compare
from drawn_residuals import draw

# What each seed is here for. A change to the grammar deals the seeds anew.
SEEDS = {
    1: "tetrahedron dirichlet[t] mass=form[y]:vertex J=misfit:2",
    2: "CR u=real dirichlet[t] steady-control observed=gradient",
    11: "P2 diffusion[u]:1 reaction:4 exp:1 final_target",
    14: "P1 diffusion[y] penalty(1):4 radiation:4 observed=square",
    41: "units=1e±6 P1xP1 radiation(2):vertex weight",
    67: "affine units=1e±6 P1xP1 penalty[t](1) feedback:1 backward-euler",
    145: "quadrilateral DG1 quadrature-source crank-nicolson observed=y+u",
    190: "affine vector-P1 penalty[t](1):vertex convection(2):vertex on=ds",
}


@pytest.mark.parametrize("seed", SEEDS)
@pytest.mark.mostly_slow(2)
def test_a_drawn_residual_agrees_with_the_plain_loop(seed):
    problem = draw(seed)
    assert set(SEEDS[seed].split()) <= set(problem.description.split()), "choose another seed"
    errors, faults = compare(problem)
    assert not faults, (errors, problem.description)
