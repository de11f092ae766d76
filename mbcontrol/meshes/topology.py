"""Comparing mesh entities by their vertices."""

import basix
import numpy as np

from .contents import Block, Indices


def entity_keys(vertices: Indices) -> Indices:
    """One integer for each row, equal for rows with the same vertices in any order."""
    base = int(vertices.max(initial=0)) + 1
    keys = np.zeros(len(vertices), dtype=np.int64)
    for column in np.sort(vertices, axis=1).T:
        if (int(keys.max(initial=0)) + 1) * base >= 2**63:
            keys = np.unique(keys, return_inverse=True)[1]
        keys = keys * base + column
    return keys


def first_occurrences(vertices: Indices) -> Indices:
    """The rows that do not repeat an earlier entity, in their order."""
    return np.sort(np.unique(entity_keys(vertices), return_index=True)[1])


def find_entities(wanted: Indices, among: Indices) -> Indices:
    """For each wanted entity its row in `among`, or -1."""
    rows = np.full(len(wanted), -1)
    if wanted.shape[1] != among.shape[1]:
        return rows
    candidates = np.flatnonzero(np.isin(among, wanted).all(axis=1))
    if not len(candidates):
        return rows
    keys, known = np.split(entity_keys(np.vstack([wanted, among[candidates]])), [len(wanted)])
    order = np.argsort(known)
    nearest = order[np.searchsorted(known[order], keys).clip(max=len(known) - 1)]
    return np.where(known[nearest] == keys, candidates[nearest], rows)


def sub_entities(cells: Block, dimension: int) -> Indices:
    """The vertices of the cells' entities of one dimension, repeated for each cell they touch."""
    local = np.array(basix.topology(basix.CellType[cells.shape])[dimension])
    return cells.corners[:, local].reshape(-1, local.shape[1])
