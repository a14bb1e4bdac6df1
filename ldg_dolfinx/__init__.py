"""A structure-preserving LDG solver for cross-diffusion systems, ∂ₜρ − div(A(ρ)∇ρ) = f(ρ).

The names below and those of `ldg_dolfinx.models` are the public interface. All else may change.
"""

from .base import stack  # noqa: F401

# isort: split
from . import models
from .app.case.case import Case, read_case
from .base import failures
from .base.errors import (
    InputError,
    Interrupted,
    LdgError,
    OutputError,
    SetupError,
    SolveError,
    TheoryWarning,
    TrustWarning,
)
from .formulas.tables.table import Table
from .mesh.domain import Domain
from .mesh.files.reading import read_mesh
from .mesh.noise import random_field
from .mesh.shapes.shaping import box
from .models.entropies import Boltzmann, Combined, Logistic, Quadratic, VolumeFilling
from .models.entropy import Entropy
from .models.model import Model
from .newton.options import Solver
from .physics.convolutions.options import Convolution
from .physics.data.table_files import read_table
from .physics.fields.options import Field
from .physics.medium.options import Medium
from .physics.membranes.options import Membrane
from .physics.problem import Problem
from .physics.space import Space
from .physics.surfaces.options import Surface
from .physics.variables.options import Variable
from .physics.walls.options import Boundary
from .results.files.options import Output
from .results.result import Result
from .results.stored.pictures import plot
from .results.stored.results import StoredResults, open_results
from .stepping.options import Time
from .studies.analysis.convergence import ConvergenceTable, convergence_table
from .studies.analysis.hypotheses import ModelReport, check_model
from .studies.analysis.inspection import Inspection, check_problem
from .studies.analysis.newton_trace import trace_newton
from .studies.analysis.stability import Stability, stability
from .studies.branching.branches import branches
from .studies.branching.diagram import Diagram
from .studies.earlier import read_density
from .studies.fitting.estimate import Fit
from .studies.fitting.fit import fit
from .studies.solve import solve, steady_state

failures.end_all_ranks_if_the_script_fails()

__all__ = [
    "Boltzmann",
    "Boundary",
    "Case",
    "Combined",
    "ConvergenceTable",
    "Convolution",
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
    "Surface",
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
