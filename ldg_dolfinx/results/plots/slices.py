"""Three slices through a 3D run, rendered by PyVista."""

import subprocess
import sys
from functools import cache

import basix
import numpy as np

from ...base.errors import SetupError
from ..files.frames import TOPOLOGIES, Frames

_PIXELS = [520, 480]
THINNEST = 0.25
"""A side below this share of the longest is stretched to it, so that it can be seen."""
_PROBE = "import pyvista as v; p = v.Plotter(off_screen=True); p.add_mesh(v.Cube()); p.screenshot()"


class Slices:
    """They pass where the first species ends furthest from its usual value. Close it."""

    def __init__(self, frames: Frames, *, mesh: bool) -> None:
        _require_rendering()
        import pyvista
        from vtkmodules.vtkCommonCore import vtkLogger

        vtkLogger.SetStderrVerbosity(vtkLogger.VERBOSITY_ERROR)  # it warns that there is no display
        kind = pyvista.CellType["TETRA" if frames.cells.shape[1] == 4 else "HEXAHEDRON"]
        low, sides = frames.points.min(axis=0), np.ptp(frames.points, axis=0)
        points = (frames.points - low) / np.minimum(sides.max(), sides / THINNEST)
        self._grid = pyvista.UnstructuredGrid({kind: frames.cells}, points)
        values = frames.values(len(frames.times) - 1)[0]
        gaps = np.abs(values - np.nanmedian(values))
        furthest = points[gaps >= 0.9 * np.nanmax(gaps)]
        peak = furthest[np.linalg.norm(furthest - furthest.mean(axis=0), axis=1).argmin()]
        # Off the faces, where they would show both sides.
        self._centre = dict(
            zip("xyz", 0.99 * peak + 0.0101 * np.array(self._grid.center), strict=True)
        )
        # From the far side, or slices near a wall would hide the others.
        self._eye = np.where(peak > 1.2 * np.array(self._grid.center), -1, 1).tolist()
        corners = frames.nodes(basix.geometry(frames.cell)[TOPOLOGIES[frames.cell][1]])
        cells = pyvista.UnstructuredGrid({kind: corners}, points)
        self._cells = cells.slice_orthogonal(**self._centre) if mesh else None
        self._skin = cells.clean(tolerance=1e-9).extract_surface(algorithm="dataset_surface")
        ends = np.c_[low, low + sides]
        ends = ends * (np.abs(ends) > 1e-12 * np.abs(ends).max()) + 0.0
        self.caption = " × ".join(f"[{a:.3g}, {b:.3g}]" for a, b in ends)
        self._plotter = pyvista.Plotter(off_screen=True, window_size=_PIXELS)

    def __call__(self, shares: np.ndarray) -> np.ndarray:
        """The picture of values that go from 0 to 1 along the colour bar."""
        plotter, grid = self._plotter, self._grid
        grid.point_data["share"] = shares
        plotter.clear()
        flat = {"lighting": False, "show_scalar_bar": False, "nan_opacity": 0.0}
        plotter.add_mesh(
            grid.slice_orthogonal(**self._centre), scalars="share", clim=[0, 1], **flat
        )
        plotter.add_mesh(self._skin, color="grey", opacity=0.08, lighting=False)
        if self._cells is not None:
            plotter.add_mesh(self._cells, style="wireframe", color="white", lighting=False)
        plotter.add_mesh(grid.outline(), color="grey")
        plotter.add_axes()
        plotter.view_vector(self._eye, viewup=(0, 0, 1))
        plotter.render()
        return plotter.screenshot(return_img=True)

    def close(self) -> None:
        self._plotter.close()


@cache
def _require_rendering() -> None:
    """Without OpenGL VTK crashes instead of raising, so it is tried in another process."""
    if subprocess.run([sys.executable, "-c", _PROBE], capture_output=True).returncode:
        raise SetupError(
            "PyVista cannot render here. Install it, and an OpenGL that needs no display "
            "(Debian, Ubuntu: apt install libegl1 libgl1 libgl1-mesa-dri)."
        )
