"""The two schemes of a run, and the choice between them."""

from ..formulas.instant import Instant
from ..physics.interfaces.state import State
from ..physics.scales.scales import Scales
from .edge.scheme import EdgeScheme
from .paper.scheme import PaperScheme
from .scheme import Scheme, SchemeResources
from .selection import SchemeSelector


class Schemes:
    """The paper's scheme and the edge scheme of one run. Index it with a scheme's name.

    shared: what both schemes use.
    selector: it says which of them takes a step.
    """

    def __init__(self, shared: SchemeResources, *, fixed_steps: bool) -> None:
        """Make both. `fixed_steps` says that the user has chosen the length of the steps."""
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
        """The scheme for a step from `state` to that instant. All ranks call it together."""
        return self[self.selector.choose(state, scales, instant)]
