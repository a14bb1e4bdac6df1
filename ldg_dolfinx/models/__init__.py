"""The models that come with the package, one a file."""

from .busenberg_travis import busenberg_travis
from .fisher_kolmogorov import fisher_kolmogorov
from .ion_transport import ion_transport
from .keller_segel import keller_segel
from .maxwell_stefan import maxwell_stefan
from .porous_medium import porous_medium
from .skt import skt
from .tumor_growth import tumor_growth
from .volume_filling import volume_filling

__all__ = [
    "busenberg_travis",
    "fisher_kolmogorov",
    "ion_transport",
    "keller_segel",
    "maxwell_stefan",
    "porous_medium",
    "skt",
    "tumor_growth",
    "volume_filling",
]
