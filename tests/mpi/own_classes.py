"""A user's penalty or model raises on rank 1 alone; prints what every rank has caught."""

import json

import mbcontrol as mb
from mpi4py import MPI
import numpy as np

world = MPI.COMM_WORLD


class Echo(mb.Model):
    comm, components, weights = world, 1, np.ones(4)

    def residual(self, u):
        return u - 0.5

    def tangent(self, u, direction):
        return direction

    def adjoint(self, u, r):
        return r


class Faulty(Echo):
    def tangent(self, u, direction):
        return {0: direction}[world.rank]


class Fussy(mb.Multibang):
    def linearise(self, q, gamma):
        return super().linearise(q, gamma + 0 / (world.rank - 1))


def caught(model, penalty):
    try:
        return mb.solve(model, penalty, verbose=False).status
    except Exception as error:
        return type(error).__name__


plain = mb.Multibang([0, 1], 0.1)
pairs = (Echo(), Fussy([0, 1], 0.1)), (Faulty(), plain), (Echo(), plain)
outcomes = [world.allgather(caught(*pair)) for pair in pairs]
if world.rank == 0:
    print(json.dumps(outcomes))
