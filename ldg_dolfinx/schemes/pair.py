"""The two schemes of a run, and the choice between them."""

from ..formulas.instant import Instant
from ..physics.interfaces.state import State
from ..physics.scales.scales import Scales
from .edge.scheme import EdgeScheme
from .paper.scheme import PaperScheme
from .scheme import Scheme, SchemeResources
from .selection import SchemeSelector


class Schemes:
    """Index it with a scheme's name. `fixed_steps` says that the steps' length is the user's."""

    def __init__(self, shared: SchemeResources, *, fixed_steps: bool) -> None:
        self.shared = shared
        self.selector = SchemeSelector(
            shared.discretization, shared.sizes, shared.fronts.ranges, shared.effects
        )
        self.paper = PaperScheme(shared, self.selector)
        self.edge = EdgeScheme(shared, fixed_steps=fixed_steps)
        self._by_name = {scheme.name: scheme for scheme in (self.paper, self.edge)}

    def __getitem__(self, name: str) -> Scheme:
        return self._by_name[name]

    def choose(self, state: State, scales: Scales, instant: Instant) -> Scheme:
        """The one for a step from `state` to that instant."""
        return self[self.selector.choose(state, scales, instant)]
