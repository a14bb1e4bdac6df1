"""solution.xdmf while it grows."""

import os
from itertools import pairwise
from pathlib import Path
from xml.etree import ElementTree as xml

import numpy as np
import pytest
import pyvista
from support import case_of

import ldg_dolfinx as ldg
from ldg_dolfinx.results.files.growing_xml import GrowingXml


def test_write_that_is_cut_at_any_byte_leaves_whole_elements(folder, monkeypatch):
    def note_state(_):
        if path.exists():
            states.append((path.stat().st_ino, path.read_bytes()))

    path = folder / "a.xml"
    states = []  # The file's inode and its content, whenever a write is complete.
    monkeypatch.setattr(os, "fsync", note_state)
    names = ["ν--" * count for count in np.random.default_rng(0).integers(9, size=30)]
    file = GrowingXml(path, "<all>", "</all>")
    for name in names:
        file.extend([f'<one name="{name}"/>'])
    in_place = [
        (before, after)
        for (old_inode, before), (new_inode, after) in pairwise(states)
        if old_inode == new_inode and before != after
    ]
    assert len(in_place) > len(names)
    for before, after in in_place:
        changed = np.flatnonzero(np.frombuffer(before, "u1") != np.frombuffer(after, "u1"))
        is_one_word = changed[0] // 4 == changed[-1] // 4
        cuts = [len(after)] if is_one_word else changed  # A kill cannot tear four aligned bytes.
        for cut in cuts:
            visible = [one.get("name") for one in xml.fromstring(after[:cut] + before[cut:])]
            assert visible == names[: len(visible)]
    file.close()
    assert [one.get("name") for one in xml.parse(path).getroot()] == names
    assert "<?" not in path.read_text()


def run(folder, outputs, callback=None, **options):
    case = case_of(folder, time={"end": 1})
    output = ldg.Output(folder / str(outputs), every=1 / outputs, **options)
    return ldg.solve(case.problem, ldg.Time(1, step=1 / outputs), output=output, callback=callback)


@pytest.mark.parallel
def test_vtk_reads_a_run_in_progress(folder):
    def read(result):
        reader = pyvista.get_reader(folder / "8/solution.xdmf")
        reader.set_active_time_value(result.time)
        assert reader.read().point_data["c"] == pytest.approx(1)
        counts.append(len(reader.time_values))

    counts = []
    run(folder, 8, read)
    assert counts == list(range(2, 10))


@pytest.mark.skipif(not Path("/proc/self/io").exists(), reason="the system counts no bytes")
def test_writes_grow_in_proportion_to_the_outputs(folder):
    def bytes_so_far():
        return int(Path("/proc/self/io").read_text().split()[3])

    def written(outputs):
        before = bytes_so_far()
        run(folder, outputs, checkpoint_seconds=0)
        return bytes_so_far() - before

    run(folder, 1)  # it may compile
    assert written(80) < 9 * written(10)  # a little over 8, since the room grows by doubling
