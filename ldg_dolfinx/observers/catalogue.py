"""The observers of every run, in the order in which they are told."""

from collections.abc import Callable

from .fields import Fields
from .fluxes import Fluxes
from .history import Balance, History
from .integrals import Integrals
from .observer import Observer, Scene
from .pace import Pace
from .probes import Probes
from .regularization import Regularization
from .resolution import Resolution
from .table_ranges import TableRanges

RECORDS = (History, Balance, Probes, Integrals, Fluxes)
OBSERVERS: tuple[Callable[[Scene], Observer], ...] = (
    *(Fields, *RECORDS, Resolution, Regularization, TableRanges),
    Pace,  # last, since it may end the run
)
