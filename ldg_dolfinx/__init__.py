"""A structure-preserving LDG solver for cross-diffusion systems, ∂ₜρ − div(A(ρ)∇ρ) = f(ρ).

The names below and those of `ldg_dolfinx.models` are the public interface. All else may change.
"""

from . import stack  # noqa: F401

# isort: split
from . import models
from .errors import (
    InputError,
    Interrupted,
    LdgError,
    OutputError,
    SetupError,
    SolveError,
    TheoryWarning,
)
from .forms.space import Space
from .meshes.box import box
from .meshes.domain import Domain
from .models.entropies import Boltzmann, Combined, Logistic, Quadratic, VolumeFilling
from .models.entropy import Entropy
from .models.model import Model
from .output.options import Output
from .problem import Boundary, Medium, Problem
from .result import Result
from .solve import solve, steady_state
from .stepping.options import Solver, Time

__all__ = [
    "Boltzmann",
    "Boundary",
    "Combined",
    "Domain",
    "Entropy",
    "InputError",
    "Interrupted",
    "LdgError",
    "Logistic",
    "Medium",
    "Model",
    "Output",
    "OutputError",
    "Problem",
    "Quadratic",
    "Result",
    "SetupError",
    "SolveError",
    "Solver",
    "Space",
    "TheoryWarning",
    "Time",
    "VolumeFilling",
    "box",
    "models",
    "solve",
    "steady_state",
]
