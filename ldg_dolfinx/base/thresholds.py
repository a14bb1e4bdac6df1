"""The thresholds that several parts of the solver must agree on, each with its reason.

A *part* is a bounded density, or a complement such as the solvent's fraction. Densities are
measured in their species' present size, and complements in their largest possible value.
"""

HYSTERESIS = 4.0
"""The scheme changes back, and sizes are taken anew, only after a change by this factor."""

ABSENT = 1e-70
"""The size, in the user's units, of a species that is not there. Its floor's square is a double."""
TRACE = 1e-30
"""Less does not react. A cut-off there slows an invasion by π²/log²(TRACE), or 0.1 % at most."""
FLOOR = 1e-40
"""The mean of u(w) in an empty cell. No point of such a cell comes near TRACE."""
ROUND_OFF = 1e-13
"""What a sum of densities cannot resolve: a complement's floor, and the debt that is not mended."""
NOISE = 1e-10
"""What Newton's method may leave: a complement's trace, and the mass floors may add in a step."""
LEAK = 1e-7
"""If floors add more mass than this in all, something drives a density out of its bounds."""
NEGLIGIBLE = 1e-3
"""Errors in less than this count as absolute ones."""
FED = 1e-6
"""The same for a species that others feed, as a share of the most that they could have fed it."""

RAMP = 1e-3
"""A law that jumps with a density does so over this share of it, which moves a threshold by 0.03 %.
At 0 the share of the size is its square."""

STEEP = 1.5
"""A cell is unresolved where w is steeper. In moments.py's measure, log x at a wall has 1.1."""
MARGIN = 0.01
"""Of the size: how far u(w) may pass what a cell's surroundings vouch for. A fifth of 5 %."""

LARGEST_CHANGE = 2.0
"""One update changes w by at most this, so that exp stays near its tangent."""
