"""A script that converts a Gmsh file to arrays: gmsh_worker.py IN.msh OUT.pickle LEVELS PERIODIC.

It runs in a process of its own, because Gmsh may crash on a damaged file.
"""

import pickle
import re
import struct
import sys
from collections.abc import Iterator
from functools import cache
from pathlib import Path
from typing import Any

import numpy as np

type Element = tuple[int, tuple[int, ...], tuple[int, ...]]
"""Its type, its tags and its nodes."""


def convert(gmsh: Any, path: Path, refinements: int, periodic: int) -> dict[str, Any]:
    gmsh.initialize(readConfigFiles=False)
    gmsh.option.setNumber("General.Terminal", 0)
    model, mesh = gmsh.model, gmsh.model.mesh
    properties = cache(mesh.getElementProperties)
    old = re.match(rb"\$MeshFormat\s+2", path.read_bytes())
    twins = _listed_twins(path.read_bytes()) if periodic and old and not refinements else []
    members = _separate_groups(path, properties) if old else []
    gmsh.merge(str(path))
    if model.getNumberOfPartitions():
        mesh.unpartition()
    if not old:
        members = [
            (dimension, tag, entity)
            for dimension, tag in model.getPhysicalGroups()
            for entity in model.getEntitiesForPhysicalGroup(dimension, tag)
        ]
    if periodic and not old:
        links = [mesh.getPeriodicNodes(*entity)[1:3] for entity in model.getEntities()]
        twins = [np.transpose(link) for link in links if len(link[0])]
    places = [np.array([[mesh.getNode(tag)[0] for tag in pair] for pair in link]) for link in twins]
    for _ in range(refinements):
        mesh.refine()
    tags, coordinates, _ = mesh.getNodes()
    by_tag, layouts = np.argsort(tags), {}

    def blocks(dimension: int, entity: int) -> list[tuple[str, np.ndarray]]:
        found = []
        for kind, _, nodes in zip(*mesh.getElements(dimension, entity), strict=True):
            name, _, _, size, layout, _ = properties(kind)
            indices = by_tag[np.searchsorted(tags, nodes, sorter=by_tag)]
            found.append((name.split()[0].lower(), indices.reshape(-1, size)))
            layouts[found[-1][0], size] = layout.reshape(size, -1)
        return found

    groups = [
        ([name for name in (model.getPhysicalName(dimension, tag), str(tag)) if name], *block)
        for dimension, tag, entity in members
        for block in blocks(dimension, entity)
    ]
    x = coordinates.reshape(-1, 3)
    links = (
        [_matched(x, link) for link in places]
        if refinements
        else [by_tag[np.searchsorted(tags, link, sorter=by_tag)] for link in twins]
    )
    return {"x": x, "blocks": blocks(-1, -1), "groups": groups, "layouts": layouts, "twins": links}


def _listed_twins(content: bytes) -> list[np.ndarray]:
    """For each link of format 2, the tags of the copies beside those of their originals."""
    section = content.rpartition(b"$Periodic")[2].partition(b"$EndPeriodic")[0]
    links = re.split(rb"(?m)^ *\d+ +\d+ +\d+ *\r?$", section)
    pairs = (re.findall(rb"(?m)^ *(\d+) +(\d+) *\r?$", link) for link in links)
    return [np.array(own, dtype=int) for own in pairs if own]


def _matched(x: np.ndarray, link: np.ndarray) -> np.ndarray:
    """The indices of the twins at these places (pair, 2, axis), and of those added between them.

    Gmsh does not pair the nodes that it adds.
    """
    from scipy.spatial import KDTree

    tree, slack = KDTree(x), 1e-8 * np.ptp(x, axis=0).max()
    centres = link.mean(axis=0)
    copies, originals = (link - centres).swapaxes(0, 1)
    maps = np.linalg.pinv(originals, rcond=1e-8) @ np.c_[copies, originals]
    low, high = link[:, 1].min(axis=0) - slack, link[:, 1].max(axis=0) + slack
    near = np.flatnonzero(((x >= low) & (x <= high)).all(axis=1))
    images, projections = np.split((x[near] - centres[1]) @ maps + centres.ravel(), 2, axis=1)
    distances, partners = tree.query(images)
    found = np.maximum(distances, np.abs(projections - x[near]).max(axis=1)) < slack
    return np.c_[partners, near][found]


def _separate_groups(path: Path, properties: Any) -> list[tuple[int, int, int]]:
    """Rewrite a file of format 2 with an entity for each set of groups, and each element once.

    There an element has its own physical tag, but Gmsh keeps groups by entity. Return the
    dimension, the physical tag and the entity of each membership.
    """
    content = path.read_bytes()
    header = re.match(rb"\$MeshFormat\s+\S+\s+(\d)\s+\d+\s*?\n(.{4})", content, re.DOTALL)
    section = re.search(rb"\n\$Elements\s+(\d+)[ \r]*\n(.*)\$EndElements", content, re.DOTALL)
    if not header or not section:
        raise ValueError("it has no section $Elements")
    order = "" if header[1] == b"0" else "<" if header[2][0] == 1 else ">"
    count, body = int(section[1]), section[2]
    elements = _binary(body, count, order, properties) if order else _text(body, count)
    found: dict[Any, tuple[int, tuple[int, ...], set[int]]] = {}
    for kind, tags, nodes in elements:
        found.setdefault((kind, *sorted(nodes)), (kind, nodes, set()))[2].update(tags[:1])
    entities: dict[tuple[int, frozenset[int]], int] = {}
    lines = []
    for number, (kind, nodes, groups) in enumerate(found.values(), 1):
        entity = entities.setdefault((properties(kind)[1], frozenset(groups)), len(entities) + 1)
        if order:
            lines.append(
                struct.pack(f"{order}{6 + len(nodes)}i", kind, 1, 2, number, 0, entity, *nodes)
            )
        else:
            lines.append(f"{number} {kind} 2 0 {entity} {' '.join(map(str, nodes))}\n".encode())
    rewritten = b"\n$Elements\n%d\n%b%b$EndElements\n" % (
        len(lines),
        b"".join(lines),
        b"\n" * bool(order),
    )
    names = re.search(
        rb"\$PhysicalNames.*?\$EndPhysicalNames\s", content[section.end() :], re.DOTALL
    )
    path.write_bytes(content[: section.start()] + rewritten + (names[0] if names else b""))
    return [
        (d, tag, entity) for (d, groups), entity in entities.items() for tag in sorted(groups - {0})
    ]


def _text(body: bytes, count: int) -> Iterator[Element]:
    rows = [tuple(map(int, line.split())) for line in body.splitlines() if line.strip()]
    if len(rows) != count:
        raise ValueError(f"it announces {count} elements and has {len(rows)}")
    return ((row[1], row[3 : 3 + row[2]], row[3 + row[2] :]) for row in rows)


def _binary(body: bytes, count: int, order: str, properties: Any) -> Iterator[Element]:
    position = 0
    while count > 0:
        kind, following, tags = struct.unpack_from(f"{order}3i", body, position)
        layout = struct.Struct(f"{order}{1 + tags + properties(kind)[3]}i")
        start, position = position + 12, position + 12 + max(following, 1) * layout.size
        for row in layout.iter_unpack(body[start:position]):
            yield kind, row[1 : 1 + tags], row[1 + tags :]
        count -= max(following, 1)


if __name__ == "__main__":
    try:
        import gmsh
    except (ImportError, OSError) as error:
        print(error, file=sys.stderr)
        sys.exit(3)
    try:
        converted = convert(gmsh, Path(sys.argv[1]), *map(int, sys.argv[3:]))
        Path(sys.argv[2]).write_bytes(pickle.dumps(converted))
    except Exception as error:
        sys.exit(str(error))
