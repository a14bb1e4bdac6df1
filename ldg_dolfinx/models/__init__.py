"""The models that come with the package, one a file."""

from .porous_medium import porous_medium
from .skt import skt
from .tumor_growth import tumor_growth
from .volume_filling import volume_filling

__all__ = ["porous_medium", "skt", "tumor_growth", "volume_filling"]
