"""A structure-preserving LDG solver for cross-diffusion systems, ∂ₜρ − div(A(ρ)∇ρ) = f(ρ).

The names below and those of `ldg_dolfinx.models` are the public interface. All else may change.
"""

from . import stack  # noqa: F401

# isort: split
from . import models
from .analysis.convergence import ConvergenceTable, convergence_table
from .analysis.hypotheses import ModelReport, check_model
from .analysis.newton_trace import trace_newton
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
from .plots.report import plot
from .problem import Boundary, Medium, Problem
from .result import Result
from .solve import solve, steady_state
from .stepping.options import Solver, Time

__all__ = [
    "Boltzmann",
    "Boundary",
    "Combined",
    "ConvergenceTable",
    "Domain",
    "Entropy",
    "InputError",
    "Interrupted",
    "LdgError",
    "Logistic",
    "Medium",
    "Model",
    "ModelReport",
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
    "check_model",
    "convergence_table",
    "models",
    "plot",
    "solve",
    "steady_state",
    "trace_newton",
]
