"""What a result shows of itself at a prompt and in a notebook."""

import base64
import io
from collections.abc import Mapping
from html import escape
from typing import Any

import numpy as np

from ...base.errors import SetupError
from ..files.frames import Frames


def as_text(summary: Mapping[str, Any]) -> str:
    warnings = [f"Warning: {text}" for text in summary.get("warnings", [])]
    return "\n".join([*_sentences(summary), *warnings])


def as_html(summary: Mapping[str, Any], history: Mapping[str, np.ndarray], frames: Frames) -> str:
    lines = [f"<p>{escape(' '.join(_sentences(summary)))}</p>", "<table>"]
    lines.append("<tr><th></th><th>mass</th><th>minimum</th><th>maximum</th></tr>")
    for name in frames.species:
        numbers = (
            f"<td>{history[f'{kind}_{name}'][-1]:.6g}</td>" for kind in ("mass", "min", "max")
        )
        lines.append(f"<tr><th>{escape(name)}</th>{''.join(numbers)}</tr>")
    lines.append("</table>")
    lines += [f"<p><b>Warning:</b> {escape(text)}</p>" for text in summary.get("warnings", [])]
    return "\n".join([*lines, _picture(frames, steady=summary["steady"])])


def _sentences(summary: Mapping[str, Any]) -> list[str]:
    state = "stopped" if summary.get("stopped") else summary["status"]
    when = "Steady" if summary["steady"] else f"{state.capitalize()} at t = {summary['time']:.6g}"
    found = [f"{when} after {summary['steps']} steps, with {summary['unknowns']} unknowns."]
    found += filter(None, [summary.get("message")])
    if (accuracy := summary.get("accuracy")) and accuracy["estimated"] is not None:
        found.append("Estimated relative error: {estimated:.1e}, for {asked:g}.".format(**accuracy))
    elif errors := summary.get("resolution"):
        listed = ", ".join(f"{name} {error:.1e}" for name, error in errors.items())
        found.append(f"Estimated relative error in space: {listed}.")
    return found


def _picture(frames: Frames, *, steady: bool) -> str:
    from .densities import overview  # Matplotlib is slow to import

    image = io.BytesIO()
    try:
        overview(frames, steady=steady).save(image, "png")
    except SetupError as error:
        return f"<p>{escape(str(error))}</p>"
    data = base64.b64encode(image.getvalue()).decode()
    return f'<img alt="The densities" style="max-width: 100%" src="data:image/png;base64,{data}">'
