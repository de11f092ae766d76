"""h_γ for a triangulated convex envelope: find the face that holds it, then solve on that face.

On the face with corners v₀ … v_k and costs c₀ … c_k, let E have the rows vᵢ − v₀. The minimiser
of g(u) + γ|u|²/2 − q·u in the face's plane has the barycentric coordinates

    γ λᵢ = [(E Eᵀ)⁻¹ (E q − (c − c₀) − γ E v₀)]ᵢ,    λ₀ = 1 − Σ λᵢ.

It is h_γ(q) exactly when all λᵢ ≥ 0 and every face with one more corner would give that corner
λ ≤ 0. Each condition is a half-space in q, shared with a neighbouring face, so a walk across
violated conditions finds the right face. Corners that are not used get λ = 0 exactly, which
returns admissible values without round-off at any γ.
"""

from itertools import combinations

import numpy as np
from numpy.typing import NDArray

from ..basics.checks import Array
from .base import row_chunks

type Indices = NDArray[np.intp]

_MOST_ROUNDS = 40


class _Layer:
    """All faces of one dimension."""

    def __init__(self, corners: Indices, values: Array, costs: Array, first: int) -> None:
        self.corners = corners
        self.first = first
        self.origins = values[corners[:, 0]]
        self.edges = values[corners[:, 1:]] - self.origins[:, None]
        gradients = np.linalg.pinv(self.edges).transpose(0, 2, 1)
        rises = costs[corners[:, 1:]] - costs[corners[:, :1]]
        slope = np.einsum("fkm,fk->fm", gradients, rises)
        self.projectors = np.einsum("fkm,fkn->fmn", gradients, self.edges)
        gradients = np.concatenate([-gradients.sum(axis=1, keepdims=True), gradients], axis=1)
        constant = -np.einsum("fkm,fm->fk", gradients, slope)
        per_gamma = -np.einsum("fkm,fm->fk", gradients, self.origins)
        per_gamma[:, 0] += 1
        # γλ = barycentric · (q, 1, γ)
        self.barycentric = np.concatenate([gradients, constant[..., None], per_gamma[..., None]], 2)

    def set_half_spaces(self, half_spaces: list[list[tuple[Array, float, int]]]) -> None:
        """Store each face's conditions, padded to one length, as (term, half-space, face)."""
        width = max(1, *map(len, half_spaces))
        terms = self.barycentric.shape[2]
        self.half_spaces = np.zeros((terms + 1, width, len(half_spaces)))
        self.half_spaces[terms - 2] = -np.inf
        self.beyond = np.zeros((width, len(half_spaces)), dtype=np.intp)
        for face, conditions in enumerate(half_spaces):
            for half_space, (plane, bias, neighbour) in enumerate(conditions):
                self.half_spaces[:, half_space, face] = [*plane, bias]
                self.beyond[half_space, face] = neighbour

    def violations(self, faces: Indices, q: Array, gamma: float, noise: Array) -> Array:
        """How far each column of q lies outside each half-space of its face."""
        *normals, constant, per_gamma, bias = self.half_spaces
        distance = (constant + gamma * per_gamma).take(faces, axis=1)
        for normal, component in zip([*normals, bias], [*q, noise], strict=True):
            term = normal.take(faces, axis=1)
            term *= component
            distance += term
        return distance


class Faces:
    """Every face of a triangulation, numbered from the vertices upwards."""

    def __init__(self, simplices: Indices, values: Array, costs: Array) -> None:
        self._layers: list[_Layer] = []
        number: dict[tuple[int, ...], int] = {}
        for size in range(1, simplices.shape[1] + 1):
            faces = sorted({face for row in simplices.tolist() for face in combinations(row, size)})
            self._layers.append(_Layer(np.array(faces), values, costs, len(number)))
            number.update({face: index for index, face in enumerate(faces, len(number))})
        self._connect(number)
        self._vertices = self._layers[0].origins
        self._vertex_costs = costs[self._layers[0].corners[:, 0]]
        self._layer_of = np.concatenate(
            [np.full(len(layer.corners), k) for k, layer in enumerate(self._layers)]
        )
        self._origins = np.concatenate([layer.origins for layer in self._layers])
        self._size = np.abs(values).max()
        self._width = max(len(self._vertices), *(len(layer.beyond) for layer in self._layers))
        self.projectors = np.concatenate([layer.projectors for layer in self._layers])

    def _connect(self, number: dict[tuple[int, ...], int]) -> None:
        half_spaces: list[list[tuple[Array, float, int]]] = [[] for _ in number]
        for layer in self._layers[1:]:
            planes = layer.barycentric / np.linalg.norm(
                layer.barycentric[..., :-2], axis=2, keepdims=True
            )
            for row, corners in enumerate(layer.corners.tolist()):
                for k in range(len(corners)):
                    face, side = layer.first + row, number[(*corners[:k], *corners[k + 1 :])]
                    # Ties go to the larger face, because a diagonal of a flat piece is no kink.
                    half_spaces[face].append((-planes[row, k], -2.0, side))
                    half_spaces[side].append((planes[row, k], float(len(corners) > 2), face))
        for layer in self._layers:
            layer.set_half_spaces(half_spaces[layer.first : layer.first + len(layer.corners)])

    def minimise(self, q: Array, gamma: float) -> tuple[Array, Indices]:
        """h_γ at each row of q, and the number of the face that holds it."""
        u, faces = np.empty_like(q), np.empty(len(q), dtype=np.intp)
        for rows in row_chunks(len(q), self._width):
            faces[rows] = self._walk(q[rows], gamma)
            u[rows] = self._solve_on(faces[rows], q[rows], gamma)
        return u, faces

    def _walk(self, points: Array, gamma: float) -> Indices:
        costs = self._vertex_costs + gamma / 2 * (self._vertices**2).sum(axis=1)
        faces = (points @ self._vertices.T - costs).argmax(axis=1)
        q = np.ascontiguousarray(points.T)
        noise = 4 * np.finfo(float).eps * (np.abs(q).max(axis=0) + gamma * self._size)
        walking = np.arange(len(points))
        for _ in range(_MOST_ROUNDS):
            # Going up the layers in order lets a point reach any dimension in one round.
            settled = np.zeros(len(walking), dtype=bool)
            for k, layer in enumerate(self._layers):
                among = np.flatnonzero(self._layer_of[faces[walking]] == k)
                if len(among) == 0:
                    continue
                here = walking[among]
                own = faces[here] - layer.first
                distance = layer.violations(own, q.take(here, axis=1), gamma, noise[here])
                leaves = distance.max(axis=0) > 0
                half_space = distance.compress(leaves, axis=1).argmax(axis=0)
                faces[here[leaves]] = layer.beyond[half_space, own[leaves]]
                settled[among] = ~leaves
            walking = walking[~settled]
            if len(walking) == 0:
                return faces
        for point in walking:
            faces[point] = self._least_violated(q[:, point], gamma, noise[point])
        return faces

    def _least_violated(self, q: Array, gamma: float, noise: Array) -> int:
        """Try all faces: for the rare point whose walk cycles because of round-off."""
        worst = [
            layer.violations(np.arange(len(layer.corners)), q, gamma, noise).max(axis=0)
            for layer in self._layers
        ]
        return int(np.concatenate(worst).argmin())

    def _solve_on(self, faces: Indices, q: Array, gamma: float) -> Array:
        u = self._origins.take(faces, axis=0)
        dimensions = self._layer_of[faces]
        for k, layer in enumerate(self._layers[1:], 1):
            here = np.flatnonzero(dimensions == k)
            if len(here) == 0:
                continue
            own = faces[here] - layer.first
            planes = layer.barycentric.take(own, axis=0)
            scaled = np.einsum("nkm,nm->kn", planes[..., :-2], q[here]) + planes[..., -2].T
            weights = np.maximum(scaled / gamma + planes[..., -1].T, 0)
            weights[0] = np.maximum(1 - weights[1:].sum(axis=0), 0)
            weights /= weights.sum(axis=0)
            u[here] += np.einsum("kn,nkm->nm", weights[1:], layer.edges.take(own, axis=0))
        return u
