"""A structure-preserving LDG solver for cross-diffusion systems, ∂ₜρ − div(A(ρ)∇ρ) = f(ρ).

The names below and those of `ldg_dolfinx.models` are the public interface. All else may change.
"""

from . import stack  # noqa: F401

# isort: split
from . import failures, models
from .analysis.convergence import ConvergenceTable, convergence_table
from .analysis.hypotheses import ModelReport, check_model
from .analysis.newton_trace import trace_newton
from .analysis.stability import Stability, stability
from .case.case import Case, read_case
from .data.table import Table
from .data.table_files import read_table
from .earlier import read_density
from .errors import (
    InputError,
    Interrupted,
    LdgError,
    OutputError,
    SetupError,
    SolveError,
    TheoryWarning,
    TrustWarning,
)
from .forms.space import Space
from .meshes.domain import Domain
from .meshes.noise import random_field
from .meshes.reading import read_mesh
from .models.entropies import Boltzmann, Combined, Logistic, Quadratic, VolumeFilling
from .models.entropy import Entropy
from .models.model import Model
from .output.options import Output
from .problem import Boundary, Field, Medium, Membrane, Problem, Variable
from .result import Result
from .shapes.shaping import box
from .solve import solve, steady_state
from .stepping.options import Solver, Time
from .stored.pictures import plot
from .stored.results import StoredResults, open_results
from .studies.branching.branches import branches
from .studies.branching.diagram import Diagram
from .studies.fitting.fit import Fit, fit
from .studies.inspection import Inspection, check_problem

failures.end_all_ranks_if_the_script_fails()

__all__ = [
    "Boltzmann",
    "Boundary",
    "Case",
    "Combined",
    "ConvergenceTable",
    "Diagram",
    "Domain",
    "Entropy",
    "Field",
    "Fit",
    "InputError",
    "Inspection",
    "Interrupted",
    "LdgError",
    "Logistic",
    "Medium",
    "Membrane",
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
    "Stability",
    "StoredResults",
    "Table",
    "TheoryWarning",
    "Time",
    "TrustWarning",
    "Variable",
    "VolumeFilling",
    "box",
    "branches",
    "check_model",
    "check_problem",
    "convergence_table",
    "fit",
    "models",
    "open_results",
    "plot",
    "random_field",
    "read_case",
    "read_density",
    "read_mesh",
    "read_table",
    "solve",
    "stability",
    "steady_state",
    "trace_newton",
]
