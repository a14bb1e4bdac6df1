"""Runs in 3D, rendered by PyVista: three slices through a body, or a surface as it is."""

import subprocess
import sys
from functools import cache
from typing import Any

import basix
import numpy as np

from ...base.errors import SetupError
from ..files.frames import XDMF_CELLS, Frames

PIXELS = [520, 480]
THINNEST = 0.25
"""A side below this share of the longest is stretched to it, so that it can be seen."""
_NEAR_PEAK = 0.9
"""A point belongs to the peak if it departs from the median by this share of the most."""
_FAR_SIDE = 1.2
"""The eye moves to the other side of an axis if the peak lies beyond this times the centre."""
_OBLIQUE = np.array([1.0, 0.7, 0.5])
"""The direction of the eye on a surface, but for its signs. It lines up no corners of the box."""
_MERGE_DISTANCE = 1e-9
"""Corners of cells that are closer than this share of the longest side are the same point."""
_ZERO = 1e-12
"""An end of the box below this share of the largest one is round-off, and is shown as 0."""
_TRIAL = "import pyvista as v; p = v.Plotter(off_screen=True); p.add_mesh(v.Cube()); p.screenshot()"


class Slices:
    """It renders values on three orthogonal slices. Close it after use.

    The slices pass where the first species ends furthest from its median.

    caption: the ends of the bounding box, in words.
    """

    def __init__(self, frames: Frames, *, mesh: bool) -> None:
        pyvista = _import_pyvista()
        kind = pyvista.CellType["TETRA" if frames.cells.shape[1] == 4 else "HEXAHEDRON"]
        low = frames.points.min(axis=0)
        sides = np.ptp(frames.points, axis=0)
        points = (frames.points - low) / np.minimum(sides.max(), sides / THINNEST)
        self._grid = pyvista.UnstructuredGrid({kind: frames.cells}, points)
        self.caption = _box_in_words(low, low + sides)

        last_of_first_species = frames.values(len(frames.times) - 1)[0]
        peak = _peak(points, last_of_first_species)
        centre = np.array(self._grid.center)
        # The slices pass a little off the peak. On a face they would show both sides.
        self._crossing = dict(zip("xyz", 0.99 * peak + 0.0101 * centre, strict=True))
        # The eye looks from the far side, or slices near a wall would hide the others.
        self._eye = np.where(peak > _FAR_SIDE * centre, -1, 1).tolist()

        corners = frames.nodes(basix.geometry(frames.cell)[XDMF_CELLS[frames.cell].vertices])
        cells = pyvista.UnstructuredGrid({kind: corners}, points)
        self._cells = cells.slice_orthogonal(**self._crossing) if mesh else None
        joined = cells.clean(tolerance=_MERGE_DISTANCE)
        self._skin = joined.extract_surface(algorithm="dataset_surface")
        self._plotter = pyvista.Plotter(off_screen=True, window_size=PIXELS)

    def __call__(self, shares: np.ndarray) -> np.ndarray:
        """The picture of values by point, which go from 0 to 1 along the colour bar."""
        plotter = self._plotter
        plotter.clear()
        for one_slice in _where_present(self._grid, shares).slice_orthogonal(**self._crossing):
            _add_colours(plotter, one_slice)
        plotter.add_mesh(self._skin, color="grey", opacity=0.08, lighting=False)
        if self._cells is not None:
            plotter.add_mesh(self._cells, style="wireframe", color="white", lighting=False)
        return _in_box(plotter, self._grid, self._eye)

    def close(self) -> None:
        self._plotter.close()


class SurfaceView:
    """It renders values on a surface, and is used as `Slices` are.

    The eye is on the side where the first species ends furthest from its median.
    """

    def __init__(self, frames: Frames, *, mesh: bool) -> None:
        pyvista = _import_pyvista()
        kind = pyvista.CellType["TRIANGLE" if frames.cells.shape[1] == 3 else "QUAD"]
        low, sides = frames.points.min(axis=0), np.ptp(frames.points, axis=0)
        points = (frames.points - low) / sides.max()
        self._grid = pyvista.UnstructuredGrid({kind: frames.cells}, points)
        self.caption = _box_in_words(low, low + sides)

        peak = _peak(points, frames.values(len(frames.times) - 1)[0])
        self._eye = np.where(peak >= np.array(self._grid.center), 1, -1) * _OBLIQUE
        self._edges = None
        if mesh:
            edges = frames.edges()
            lines = np.column_stack([np.full(len(edges), edges.shape[1]), edges])
            self._edges = pyvista.PolyData(points, lines=lines)
        self._plotter = pyvista.Plotter(off_screen=True, window_size=PIXELS)

    def __call__(self, shares: np.ndarray) -> np.ndarray:
        """The picture of values by point, which go from 0 to 1 along the colour bar."""
        plotter = self._plotter
        plotter.clear()
        _add_colours(plotter, _where_present(self._grid, shares))
        if self._edges is not None:
            plotter.add_mesh(self._edges, color="white", lighting=False)
        return _in_box(plotter, self._grid, self._eye)

    def close(self) -> None:
        self._plotter.close()


def _where_present(grid: Any, shares: np.ndarray) -> Any:
    """The grid with these values, without the cells that have NaN.

    If those were made transparent instead, VTK would let all the others shine through too.
    """
    grid.point_data["share"] = shares
    is_absent = np.isnan(shares)
    return grid.extract_points(~is_absent, adjacent_cells=False) if is_absent.any() else grid


def _add_colours(plotter: Any, shape: Any) -> None:
    """Show a shape's values. Shading would falsify their colours."""
    options = {"clim": [0, 1], "lighting": False, "show_scalar_bar": False}
    if shape.n_points:  # A slice may miss a species' region.
        plotter.add_mesh(shape, scalars="share", **options)


def _in_box(plotter: Any, grid: Any, eye: Any) -> np.ndarray:
    """Add the grid's bounding box, which shows the depth, and take the picture."""
    plotter.add_mesh(grid.outline(), color="grey")
    plotter.add_axes()
    plotter.view_vector(eye, viewup=(0, 0, 1))
    plotter.render()
    return plotter.screenshot(return_img=True)


def _import_pyvista() -> Any:
    """Import it once it is known to work. That is slow, so it waits until it is needed."""
    _require_rendering()
    import pyvista
    from vtkmodules.vtkCommonCore import vtkLogger

    # Otherwise VTK warns that there is no display.
    vtkLogger.SetStderrVerbosity(vtkLogger.VERBOSITY_ERROR)
    return pyvista


def _peak(points: np.ndarray, values: np.ndarray) -> np.ndarray:
    """The most central of the points at which the values are furthest from their median."""
    departures = np.abs(values - np.nanmedian(values))
    furthest = points[departures >= _NEAR_PEAK * np.nanmax(departures)]
    return furthest[np.linalg.norm(furthest - furthest.mean(axis=0), axis=1).argmin()]


def _box_in_words(low: np.ndarray, high: np.ndarray) -> str:
    ends = np.column_stack([low, high])
    ends = np.where(np.abs(ends) > _ZERO * np.abs(ends).max(), ends, 0.0)
    return " × ".join(f"[{a:.3g}, {b:.3g}]" for a, b in ends)


@cache
def _require_rendering() -> None:
    """Raise unless PyVista can render.

    Without OpenGL, VTK crashes instead of raising, so it is tried in another process.
    """
    if subprocess.run([sys.executable, "-c", _TRIAL], capture_output=True).returncode:
        raise SetupError(
            "PyVista cannot render here. Install it, and an OpenGL that needs no display "
            "(Debian, Ubuntu: apt install libegl1 libgl1 libgl1-mesa-dri)."
        )
