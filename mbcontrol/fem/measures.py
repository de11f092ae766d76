"""What UFL's measures select, and forms whose measures have several sets of tags."""

from collections import defaultdict
from typing import Any

import numpy as np
import ufl
from dolfinx import fem
from dolfinx import mesh as meshes
from numpy.typing import NDArray
from ufl.algorithms import expand_derivatives

from ..basics.parallel import require
from ..errors import InputError
from .compilation import compile_form
from .handles import compiled_part
from .origins import descends_from, refined_entities
from .quadrature import quadrature_element_in, rule_of, with_their_rule
from .submeshes import Embedding, embedding_of, is_parent, other_meshes
from .supported import check_mesh, connect, functions_in

type Indices = NDArray[np.int32]


class Parts(list[tuple[int, Indices]]):
    """Subdomain data as DOLFINx takes it: numbered lists of cells, or of (cell, local facet)."""


def dimension_of(mesh: Any, kind: str, name: str) -> int:
    """Of the entities over which a kind of measure integrates."""
    top = mesh.topology.dim
    known = {"cell": top, "exterior_facet": top - 1, "interior_facet": top - 1, "ridge": top - 2}
    if (dimension := (known | {"vertex": 0}).get(kind, -1)) < 0:
        raise InputError(f"{name} has a measure of the kind {kind}, which this mesh lacks")
    return dimension


def tagged(mesh: Any, tags: Any, wanted: Any, name: str) -> Indices:
    """The local entities that have the tag, or one of the tags. Collective."""
    if not isinstance(tags, meshes.MeshTags):
        raise InputError(f"{name} has a measure with a tag, but no MeshTags as subdomain_data")
    entities = np.unique(tags.indices[np.isin(tags.values, wanted)])
    if descends_from(mesh, tags.topology):
        return refined_entities(mesh, tags.dim, entities)
    if tags.topology is not compiled_part(mesh.topology):
        raise InputError(f"{name} is tagged on another mesh than the equation's")
    return entities


def measured(mesh: Any, kind: str, tags: Any, wanted: Any, name: str) -> Indices:
    """The owned entities over which DOLFINx integrates. Collective."""
    topology, dimension = mesh.topology, dimension_of(mesh, kind, name)
    connect(mesh, dimension)
    entities = np.arange(topology.index_map(dimension).size_local, dtype=np.int32)
    if wanted != "everywhere":
        entities = np.intersect1d(entities, tagged(mesh, tags, wanted, name), assume_unique=True)
        if tags.dim != dimension:
            raise InputError(
                f"{name} has a measure of dimension {dimension} with tags of dimension {tags.dim}"
            )
    if kind.endswith("facet"):
        outer = np.isin(entities, meshes.exterior_facet_indices(topology))
        return entities[outer == (kind == "exterior_facet")]
    return entities


def compiled(form: Any, mesh: Any, name: str) -> Any:
    """Compile a form, with the ghosts of its coefficients up to date. Collective.

    DOLFINx takes one set of tags for each kind of measure, so the tags of all terms are merged.
    They are numbered by their order in the form, which lets other regions reuse its code.
    """
    check_mesh(mesh)
    if any(each.ufl_domain() is not mesh.ufl_domain() for each in form.integrals()):
        raise InputError(f"{name} has a measure of another mesh than the equation's")
    for function in functions_in(form, name):
        function.x.scatter_forward()
    integrals = []
    for kind in dict.fromkeys(each.integral_type() for each in form.integrals()):
        integrals += _merged(mesh, form.integrals_by_type(kind), name)
    maps = {}
    for integral in integrals:
        _check_quadrature_data(integral, mesh, name)
        for other in other_meshes(integral, mesh):
            embedding = _embedding(integral, mesh, other, name)
            maps[id(embedding)] = embedding.entity_map
    return compile_form(ufl.Form(integrals), mesh.comm, list(maps.values()))


def with_fixed_quadrature(form: ufl.Form) -> ufl.Form:
    """With the rules that FFCx would choose for it written into its measures.

    Its derivatives then keep them, and are exact for the assembled form.
    """
    groups, form = defaultdict(list), expand_derivatives(form)
    for kind in dict.fromkeys(each.integral_type() for each in form.integrals()):
        integrals = form.integrals_by_type(kind)
        for integral, (data, tag) in zip(integrals, _subdomains(integrals), strict=True):
            groups[kind, id(data), tag, rule_of(integral)].append(integral)
    return ufl.Form([each for group in groups.values() for each in with_their_rule(group)])


def _check_quadrature_data(integral: Any, mesh: Any, name: str) -> None:
    element = quadrature_element_in(integral)
    dimension = dimension_of(mesh, integral.integral_type(), name)
    if element is not None and element.cell.topological_dimension != dimension:
        raise InputError(
            f"{name} integrates a Function in a quadrature space where it has no values: its "
            "points lie inside the cells"
        )


def _embedding(integral: Any, mesh: Any, other: Any, name: str) -> Embedding:
    if is_parent(other, mesh):
        return embedding_of(mesh, other, name)
    embedding, kind = embedding_of(other, mesh, name), integral.integral_type()
    tag = integral.subdomain_id()
    domain = _domain(
        mesh, kind, None if tag == "everywhere" else integral.subdomain_data(), tag, name
    )
    embedding.check_covers(mesh, kind, domain, name)
    return embedding


def _subdomains(integrals: Any) -> list[tuple[Any, Any]]:
    """The tags and the tag of each. As in DOLFINx, a bare ds(2) takes those of the other terms."""
    given = {id(data): data for each in integrals if (data := each.subdomain_data()) is not None}
    own = [data for data in given.values() if not isinstance(data, Parts)]
    common = own[0] if len(own) == 1 else None
    pairs = ((each.subdomain_data(), each.subdomain_id()) for each in integrals)
    return [
        (None if tag == "everywhere" else common if data is None else data, tag)
        for data, tag in pairs
    ]


def _merged(mesh: Any, integrals: Any, name: str) -> list[Any]:
    """Integrals of one kind, with one set of tags."""
    kind, parts, merged = integrals[0].integral_type(), Parts(), []
    numbers: dict[tuple[int, Any, str], int] = {}
    subdomains, kernels = _subdomains(integrals), _kernels(integrals)
    for integral, (data, tag), kernel in zip(integrals, subdomains, kernels, strict=True):
        if kind == "interior_facet" and not isinstance(data, list):
            _check_both_sides(mesh, measured(mesh, kind, data, tag, name), name)
        if tag != "everywhere" or kernel:
            if (key := (id(data), tag, kernel)) not in numbers:
                numbers[key] = len(parts) + 1
                parts.append((numbers[key], _domain(mesh, kind, data, tag, name)))
            tag = numbers[key]
        merged.append(integral.reconstruct(subdomain_id=tag, subdomain_data=parts))
    return merged


def _kernels(integrals: Any) -> list[str]:
    """For each integral the name of a kernel apart from the common one, or an empty name.

    FFCx 0.11 takes what it evaluates at a one-point rule for constant on the cell, and reuses it in
    the other rules of the same kernel. Each tag gets a kernel, so such a rule needs its own tag.
    """
    rules = [rule_of(each) for each in integrals]
    if len(set(rules)) == 1:
        return [""] * len(rules)
    apart = {rule for rule, each in zip(rules, integrals, strict=True) if _may_have_one_point(each)}
    return [rule * (rule in apart) for rule in rules]


def _may_have_one_point(integral: Any) -> bool:
    metadata = integral.metadata()
    is_custom = "quadrature_points" in metadata or quadrature_element_in(integral) is not None
    return is_custom or metadata.get("quadrature_degree", 0) < 2


def _domain(mesh: Any, kind: str, data: Any, tag: int | str, name: str) -> Indices:
    if isinstance(data, list):
        return np.asarray(dict(data).get(tag, []), dtype=np.int32)
    entities = measured(mesh, kind, data, tag, name)
    return fem.compute_integration_domains(getattr(fem.IntegralType, kind), mesh.topology, entities)


def _check_both_sides(mesh: Any, facets: Indices, name: str) -> None:
    """DOLFINx would fail on some ranks only."""
    cells = np.diff(mesh.topology.connectivity(mesh.topology.dim - 1, mesh.topology.dim).offsets)
    require(
        mesh.comm,
        (cells[facets] > 1).all(),
        f"{name} integrates with dS between ranks, where the mesh has no ghost cells: make it "
        "with GhostMode.shared_facet, or use Region.integral",
    )
