"""What a result shows of itself at a prompt and in a notebook."""

import base64
import io
from collections.abc import Mapping
from html import escape
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np

from ...base.errors import InputError, SetupError
from ..files import files
from ..files.frames import Frames

if TYPE_CHECKING:
    from PIL.Image import Image


def as_text(summary: Mapping[str, Any]) -> str:
    """How a run ended, and its warnings. `summary` has the keys of summary.json."""
    warnings = [f"Warning: {text}" for text in summary.get("warnings", [])]
    return "\n".join([*_sentences(summary), *warnings])


def as_html(summary: Mapping[str, Any], history: Mapping[str, np.ndarray], frames: Frames) -> str:
    """The same as `as_text`, with the last masses and extremes, and a picture."""
    lines = [f"<p>{escape(' '.join(_sentences(summary)))}</p>", "<table>"]
    lines.append("<tr><th></th><th>mass</th><th>minimum</th><th>maximum</th></tr>")
    for name in frames.species + (frames.surface.species if frames.surface else []):
        numbers = (
            f"<td>{history[f'{kind}_{name}'][-1]:.6g}</td>" for kind in ("mass", "min", "max")
        )
        lines.append(f"<tr><th>{escape(name)}</th>{''.join(numbers)}</tr>")
    lines.append("</table>")
    lines += [f"<p><b>Warning:</b> {escape(text)}</p>" for text in summary.get("warnings", [])]
    return "\n".join([*lines, _picture(frames, steady=summary["steady"])])


def picture_of(frames: Frames, *, steady: bool, mesh: bool) -> "Image":
    """The picture of the last time, or in 1D of the course of the run."""
    from .densities import overview  # Matplotlib is slow to import.

    return overview(frames, steady=steady, mesh=mesh)


def save_picture(picture: "Image", path: Path) -> None:
    """Replace the file in one move by the picture, in the format that its ending names."""
    from PIL.Image import SAVE, registered_extensions

    kind = registered_extensions().get(path.suffix.lower())
    if kind not in SAVE:
        raise InputError(f"The picture's file {path} needs an ending such as .png or .jpg.")
    content = io.BytesIO()
    picture.save(content, kind)
    files.make_folder(path.parent)
    files.write_bytes(path, content.getvalue())


def _sentences(summary: Mapping[str, Any]) -> list[str]:
    """How the run ended, why if it did not finish, and its estimated error."""
    if summary["steady"]:
        ending = "Steady"
    else:
        status = "stopped" if summary.get("stopped") else summary["status"]
        ending = f"{status.capitalize()} at t = {summary['time']:.6g}"
    sentences = [f"{ending} after {summary['steps']} steps, with {summary['unknowns']} unknowns."]
    if summary.get("message"):
        sentences.append(summary["message"])

    accuracy = summary.get("accuracy")
    resolution = summary.get("resolution")
    if accuracy and accuracy["estimated"] is not None:
        sentences.append(
            f"Estimated relative error: {accuracy['estimated']:.1e}, for {accuracy['asked']:g}."
        )
    elif resolution:
        listed = ", ".join(f"{name} {error:.1e}" for name, error in resolution.items())
        sentences.append(f"Estimated relative error in space: {listed}.")
    return sentences


def _picture(frames: Frames, *, steady: bool) -> str:
    """An HTML element with a picture of the densities, or with the reason why there is none."""
    image = io.BytesIO()
    try:
        picture_of(frames, steady=steady, mesh=False).save(image, "png")
    except SetupError as error:
        return f"<p>{escape(str(error))}</p>"
    data = base64.b64encode(image.getvalue()).decode()
    return f'<img alt="The densities" style="max-width: 100%" src="data:image/png;base64,{data}">'
