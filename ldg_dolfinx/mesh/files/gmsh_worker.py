"""A script that converts a Gmsh file to arrays.

    python gmsh_worker.py IN.msh OUT.pickle REFINEMENTS PERIODIC

It runs in a process of its own, because Gmsh may crash on a damaged file. It may rewrite IN.msh.
Gmsh's *tags* are the numbers by which it knows nodes, entities and physical groups.
"""

import pickle
import re
import struct
import sys
from collections.abc import Callable, Iterator
from functools import cache
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

NO_GMSH = 3
"""The exit status if Gmsh cannot be loaded."""

_SAME_PLACE = 1e-8
"""Two places are the same if they are within this share of the mesh's extent."""
_FLAT_SPREAD = 1e-8
"""A periodic side does not extend in a direction in which its relative spread is less than this."""


class _ElementType(NamedTuple):
    """What Gmsh's `getElementProperties` says of a type of element."""

    name: str
    dimension: int
    degree: int
    node_count: int
    reference_nodes: np.ndarray
    vertex_count: int


class _ListedElement(NamedTuple):
    """An element as format 2 lists it. The first of its `tags` is that of its physical group."""

    kind: int
    tags: tuple[int, ...]
    nodes: tuple[int, ...]


class _Membership(NamedTuple):
    """An entity that belongs to a physical group, both by their tags."""

    dimension: int
    group: int
    entity: int


type _ElementTypes = Callable[[int], _ElementType]


def convert(gmsh: Any, path: Path, refinements: int, periodic: bool) -> dict[str, Any]:
    """Read and refine a mesh with the module `gmsh`.

    The result has `x`, `blocks`, `groups` and `twins` as in a `RawMesh`. It also has the
    `reference_nodes` of Gmsh's elements as (node, axis), by shape and number of nodes.
    """
    gmsh.initialize(readConfigFiles=False)
    gmsh.option.setNumber("General.Terminal", 0)
    model = gmsh.model
    mesh = model.mesh

    @cache
    def element_type(kind: int) -> _ElementType:
        return _ElementType(*mesh.getElementProperties(kind))

    if re.match(rb"\$MeshFormat\s+2", path.read_bytes()):
        # The links are read first, since the rewritten file lacks them.
        twin_tags = _listed_twins(path.read_bytes()) if periodic and not refinements else []
        memberships = _separate_groups(path, element_type)
        _load(gmsh, path)
    else:
        _load(gmsh, path)
        memberships = _memberships(model)
        twin_tags = _twins_in(model) if periodic else []

    twin_places = [
        np.array([[mesh.getNode(tag)[0] for tag in pair] for pair in link]) for link in twin_tags
    ]
    for _ in range(refinements):
        mesh.refine()
    node_tags, coordinates, _ = mesh.getNodes()
    x = coordinates.reshape(-1, 3)
    tag_order = np.argsort(node_tags)
    reference_nodes = {}

    def rows_of(tags: np.ndarray) -> np.ndarray:
        return tag_order[np.searchsorted(node_tags, tags, sorter=tag_order)]

    def blocks_of(dimension: int, entity: int) -> list[tuple[str, np.ndarray]]:
        """List an entity's elements by type, and note the reference nodes of those types."""
        blocks = []
        for kind, _, tags in zip(*mesh.getElements(dimension, entity), strict=True):
            shape = element_type(kind).name.split()[0].lower()
            count = element_type(kind).node_count
            blocks.append((shape, rows_of(tags).reshape(-1, count)))
            reference_nodes[shape, count] = element_type(kind).reference_nodes.reshape(count, -1)
        return blocks

    groups = []
    for dimension, group, entity in memberships:
        names = [name for name in (model.getPhysicalName(dimension, group), str(group)) if name]
        groups += [(names, shape, nodes) for shape, nodes in blocks_of(dimension, entity)]
    if refinements:
        twins = [_refined_twins(x, places) for places in twin_places]
    else:
        twins = [rows_of(link) for link in twin_tags]
    return {
        "x": x,
        "blocks": blocks_of(dimension=-1, entity=-1),  # these stand for the whole mesh
        "groups": groups,
        "reference_nodes": reference_nodes,
        "twins": twins,
    }


def _load(gmsh: Any, path: Path) -> None:
    """Load the file as one mesh, even if it is partitioned."""
    gmsh.merge(str(path))
    if gmsh.model.getNumberOfPartitions():
        gmsh.model.mesh.unpartition()


def _memberships(model: Any) -> list[_Membership]:
    return [
        _Membership(dimension, group, entity)
        for dimension, group in model.getPhysicalGroups()
        for entity in model.getEntitiesForPhysicalGroup(dimension, group)
    ]


def _twins_in(model: Any) -> list[np.ndarray]:
    """Return for each periodic entity the tags of its nodes and their originals, as (pair, 2)."""
    links = []
    for dimension, entity in model.getEntities():
        _, copies, originals, _ = model.mesh.getPeriodicNodes(dimension, entity)
        if len(copies):
            links.append(np.transpose([copies, originals]))
    return links


def _listed_twins(content: bytes) -> list[np.ndarray]:
    """Return the same as `_twins_in`, from the text of a file of format 2."""
    section = content.rpartition(b"$Periodic")[2].partition(b"$EndPeriodic")[0]
    # A link starts with a line of three integers, and has a line of two for each pair.
    links = re.split(rb"(?m)^ *\d+ +\d+ +\d+ *\r?$", section)
    pairs_by_link = (re.findall(rb"(?m)^ *(\d+) +(\d+) *\r?$", link) for link in links)
    return [np.array(pairs, dtype=int) for pairs in pairs_by_link if pairs]


def _refined_twins(x: np.ndarray, places: np.ndarray) -> np.ndarray:
    """Pair the nodes x of a periodic entity after a refinement, as rows of x (pair, 2).

    Gmsh does not pair the nodes that it adds. So an affine map is fitted to the `places` of the
    twins before the refinement, as (pair, copy or original, axis), and applied to the new nodes.
    """
    from scipy.spatial import KDTree

    tolerance = _SAME_PLACE * np.ptp(x, axis=0).max()
    centres = places.mean(axis=0)
    copies, originals = (places - centres).swapaxes(0, 1)
    # The first three columns map to the copy. The others project onto the span of the originals.
    maps = np.linalg.pinv(originals, rcond=_FLAT_SPREAD) @ np.c_[copies, originals]

    low = places[:, 1].min(axis=0) - tolerance
    high = places[:, 1].max(axis=0) + tolerance
    candidates = np.flatnonzero(((x >= low) & (x <= high)).all(axis=1))
    mapped = (x[candidates] - centres[1]) @ maps + centres.ravel()
    images, projections = np.split(mapped, 2, axis=1)
    distances, partners = KDTree(x).query(images)
    off_span = np.abs(projections - x[candidates]).max(axis=1)
    has_twin = np.maximum(distances, off_span) < tolerance
    return np.c_[partners, candidates][has_twin]


def _separate_groups(path: Path, element_type: _ElementTypes) -> list[_Membership]:
    """Rewrite a file of format 2 with an entity for each set of groups, and each element once.

    In that format an element has its own physical tag, but Gmsh keeps groups by entity. Return
    which of the new entities belong to which groups.
    """
    content = path.read_bytes()
    header = re.match(rb"\$MeshFormat\s+\S+\s+(\d)\s+\d+\s*?\n(.{4})", content, re.DOTALL)
    section = re.search(rb"\n\$Elements\s+(\d+)[ \r]*\n(.*)\$EndElements", content, re.DOTALL)
    if not header or not section:
        raise ValueError("it has no section $Elements")
    count = int(section[1])
    if header[1] == b"0":
        byte_order = None
        elements = _text_elements(section[2], count)
    else:
        # A binary file's header ends with the integer 1, which shows the order of its bytes.
        byte_order = "<" if header[2][0] == 1 else ">"
        elements = _binary_elements(section[2], count, byte_order, element_type)

    entities: dict[tuple[int, frozenset[int]], int] = {}
    records = []
    for number, (element, groups) in enumerate(_distinct_elements(elements), 1):
        dimension = element_type(element.kind).dimension
        entity = entities.setdefault((dimension, frozenset(groups)), len(entities) + 1)
        records.append(_element_record(number, element, entity, byte_order))
    body = b"".join(records)
    if byte_order:
        body += b"\n"
    rewritten = b"\n$Elements\n%d\n%b$EndElements\n" % (len(records), body)

    # Of the sections after the elements, only the names of the groups are kept.
    rest = content[section.end() :]
    names = re.search(rb"\$PhysicalNames.*?\$EndPhysicalNames\s", rest, re.DOTALL)
    path.write_bytes(content[: section.start()] + rewritten + (names[0] if names else b""))
    return [
        _Membership(dimension, group, entity)
        for (dimension, groups), entity in entities.items()
        for group in sorted(groups - {0})  # the tag 0 stands for no group
    ]


def _distinct_elements(
    elements: Iterator[_ListedElement],
) -> list[tuple[_ListedElement, set[int]]]:
    """List each element once, with the tags of all the groups under which it was listed."""
    distinct: dict[tuple[int, ...], tuple[_ListedElement, set[int]]] = {}
    for element in elements:
        key = (element.kind, *sorted(element.nodes))
        _, groups = distinct.setdefault(key, (element, set()))
        groups.update(element.tags[:1])
    return list(distinct.values())


def _element_record(
    number: int, element: _ListedElement, entity: int, byte_order: str | None
) -> bytes:
    """Encode an element in format 2, in this entity and in no group. Text has no `byte_order`."""
    tags = (0, entity)
    if byte_order is None:
        integers = (number, element.kind, len(tags), *tags, *element.nodes)
        return f"{' '.join(map(str, integers))}\n".encode()
    block_length = 1
    integers = (element.kind, block_length, len(tags), number, *tags, *element.nodes)
    return struct.pack(f"{byte_order}{len(integers)}i", *integers)


def _text_elements(body: bytes, count: int) -> Iterator[_ListedElement]:
    """Parse lines that have a number, a type, the number of tags, those tags and the nodes."""
    rows = [tuple(map(int, line.split())) for line in body.splitlines() if line.strip()]
    if len(rows) != count:
        raise ValueError(f"it announces {count} elements and has {len(rows)}")
    for row in rows:
        first_node = 3 + row[2]
        yield _ListedElement(kind=row[1], tags=row[3:first_node], nodes=row[first_node:])


def _binary_elements(
    body: bytes, count: int, byte_order: str, element_type: _ElementTypes
) -> Iterator[_ListedElement]:
    """Parse blocks of elements, each of which has a number, its tags and its nodes.

    A block's header has the type of its elements, how many follow, and how many tags each has.
    """
    header = struct.Struct(f"{byte_order}3i")
    position = 0
    while count > 0:
        kind, block_length, tag_count = header.unpack_from(body, position)
        block_length = max(block_length, 1)
        record = struct.Struct(f"{byte_order}{1 + tag_count + element_type(kind).node_count}i")
        start = position + header.size
        position = start + block_length * record.size
        for row in record.iter_unpack(body[start:position]):
            yield _ListedElement(kind, tags=row[1 : 1 + tag_count], nodes=row[1 + tag_count :])
        count -= block_length


if __name__ == "__main__":
    try:
        import gmsh
    except (ImportError, OSError) as error:
        print(error, file=sys.stderr)
        sys.exit(NO_GMSH)
    try:
        source, target, refinements, periodic = sys.argv[1:]
        converted = convert(gmsh, Path(source), int(refinements), periodic == "1")
        Path(target).write_bytes(pickle.dumps(converted))
    except Exception as error:
        sys.exit(str(error))
