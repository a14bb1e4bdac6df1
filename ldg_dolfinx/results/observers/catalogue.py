"""The observers of every run, in the order in which they are told."""

from collections.abc import Callable

from .distant_bounds import DistantBounds
from .effects import EffectChecks
from .fluxes import Fluxes
from .history import Balance, Steps
from .integrals import Integrals
from .kept_outputs import KeptOutputs
from .observer import ObservedRun, Observer
from .pace import Pace
from .probes import Probes
from .regularization import RegularizationCheck
from .resolution import Resolution
from .snapshots import Snapshots
from .steep_laws import SteepLaws
from .table_ranges import TableRanges
from .variables import Variables

TABLES = (Steps, Balance, Probes, Integrals, Fluxes, Variables)
"""The observers that each write a CSV file."""
OBSERVERS: tuple[Callable[[ObservedRun], Observer], ...] = (
    Snapshots,
    KeptOutputs,
    *TABLES,
    Resolution,
    RegularizationCheck,
    TableRanges,
    DistantBounds,
    SteepLaws,
    # These come last, since they may end the run.
    EffectChecks,
    Pace,
)
