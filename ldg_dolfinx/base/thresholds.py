"""The thresholds that several parts of the solver must agree on, each with its reason.

A *part* is a bounded density, or a complement such as the solvent's fraction. Unless a threshold
says otherwise, it is a share of the part's *size*. That is the present size of a density's species,
and the largest possible value of a complement. docs/inside/edge.md explains the other terms.

Each threshold has one meaning. A number that serves another end belongs beside its own code, even
if it has the same value.
"""

HYSTERESIS = 4.0
"""A species' scales are taken anew only after its size has changed by this factor."""

ABSENT = 1e-70
"""A species that is not there has this size, in the user's units.

It is large enough that the square of such a species' floor does not underflow.
"""

TRACE = 1e-30
"""A density below this share of its size does not react.

The cut-off slows an invasion by the share π²/log²(TRACE), or 0.1 % at most.
"""

FLOOR = 1e-40
"""In an empty cell, the mean of u(w) is this share of the size.

It is so small that no point of such a cell comes near TRACE.
"""

ROUND_OFF = 1e-13
"""A sum of densities cannot resolve less than this share of the size.

So it is the floor of a complement, and a cell's mean that lacks less is not mended.
"""

NOISE = 1e-10
"""Newton's method may leave an error of this share of the size.

So a complement below it counts as a trace, and the floors may add this much mass in one step.
"""

LEAK = 1e-7
"""If the floors add more mass than this share in all, something drives a density out of bounds."""

NEGLIGIBLE = 1e-3
"""The error of a quantity below this share of its size is measured as absolute, not as relative."""

FED = 1e-6
"""The error of a species that others feed is measured as absolute, not as relative, while the
species is below this share of the most that they could have fed it."""

RAMP = 1e-3
"""A law that jumps with a density is rounded off over this share of that density.

That moves the law's threshold by 0.03 %. At 0, where this gives no width, RAMP² of the size takes
its place for a root that does not drain its species.
"""

STEEP = 1.5
"""A cell is unresolved if w is steeper than this in it.

schemes/edge/moments.py defines the steepness. It is 1.1 for w = log x in the cell beside a wall.
"""

MARGIN = 0.01
"""u(w) may leave the trusted range of a cell and its neighbours by this share of the size.

That is a fifth of 5 %, the error that docs/validation.md allows in a peak.
"""

LARGEST_CHANGE = 2.0
"""One update changes w by at most this much, so that exp stays near its tangent."""
