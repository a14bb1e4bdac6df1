"""Every number that decides what happens near the edge of the admissible set.

A *part* is a bounded density, or a complement such as the solvent's fraction. Densities are
measured in their species' present size, and complements in their largest possible value.
"""

# Which scheme takes a step.

CONTRAST = 20.0
"""A part that varies by more than this factor has a logarithm that polynomials fit badly."""
HYSTERESIS = 4.0
"""The scheme changes back, and sizes are taken anew, only after a change by this factor."""

# What counts as nothing.

ABSENT = 1e-70
"""The size, in the user's units, of a species that is not there. Its floor's square is a double."""
TRACE = 1e-30
"""Less does not react. A cut-off there slows an invasion by π²/log²(TRACE), or 0.1 % at most."""
KRYLOV_TRACE = 1e-12
"""The same with an iterative linear solver, which spreads its error over the whole domain."""
FLOOR = 1e-40
"""The mean of u(w) in an empty cell. No point of such a cell comes near TRACE."""
ROUND_OFF = 1e-13
"""What a sum of densities cannot resolve: a complement's floor, and the barrier's slack."""
NOISE = 1e-10
"""What Newton's method may leave: a complement's trace, and the mass floors may add in a step."""
LEAK = 1e-7
"""If floors add more mass than this in all, something drives a density out of its bounds."""
NEGLIGIBLE = 1e-3
"""Errors in less than this count as absolute ones."""
FED = 1e-6
"""The same for a species that others feed, as a share of the most that they could have fed it."""
INSTANT = 1e-7
"""In this share of the time, a species may appear or die out with any relative error."""

# The edge scheme.

STEEP = 1.5
"""A cell is unresolved where w is steeper. In moments.py's measure, log x at a wall has 1.1."""
FADING = 0.03
"""The relaxation's rate of decay, in (p + 1)² A/h². Else a passing front leaves wiggles."""
ROUNDING = 0.5
"""A sees P, rounded off at the edge over this share of its distance from u(w)."""
UNRESOLVED = (1e-2, 1e-2, 3e-2, 0.1, 0.3)
"""The weights of time errors, by their distance from an unresolved cell. The error in space is far
larger there, and a front jolts the next few cells whenever it enters one."""
FACE_PENALTY = 0.25
"""In units of (p + 1)² A/h. More passes a front's wiggles on; less lets it lag."""
WALL_PENALTY = 4.0
"""In the same units. It must hold a wall's value against a layer thinner than the cell."""
FLATTENING = (1e-3, 1e-2, 1e-1, 1.0)
"""The shares by which unresolved cells flatten, tried in turn if the entropy would rise."""
SHARE = 1e-4
"""The barrier fills a cell to this share of its neighbours: too little to move a front."""
ONSET = 0.1
"""Its conductance as a mean reaches zero, in (p + 1)² A/h. More slows Newton; less derails it."""
YIELDING = 2.0
"""How fast a cell spreads what the barrier gives it, over the fastest diffusive mode. It only
guides Newton's method, which circles with a tenth of it, and slows down with ten times as much."""
ONE_SIDED = 1e3
"""Where diffusivities differ by more, the flux through a face is that of the slower side."""
JUMP = 1e-6
"""A potential jumps at a face if its two sides differ by more, in the scale of w."""
CONTACT = 1e3
"""The conductance of a face where the potential jumps, over the penalty's. Its error is 1/this."""

# Newton's method.

LARGEST_CHANGE = 2.0
"""One update changes w by at most this, so that exp stays near its tangent."""
LIFTS = (
    (0.1, 2e-2, 4e-3, 8e-4, 0.0),
    (0.3, 0.1, 4e-2, 2e-2, 1e-2, 5e-3, 2e-3, 1e-3, 5e-4, 2e-4),
)
"""The shares of the diffusivity that are added to A, for one iteration each, to start a long step.
A front then lies too far out and draws back, which takes no more iterations on a finer mesh. The
second row is tried if the first fails."""
LOCAL_ERROR = 0.05
"""An early stop leaves at most this share of a cell's content. More can grow from step to step."""
SPREADING = 0.1
"""Multigrid's smoother alone serves a cell that passes less than this share on in a step."""
STRIDES = (1.05, 10.0)
"""The least and the largest factor between two solves of a continuation."""
PATIENCE = 30
"""Iterations for a solve that can as well be made easier. A converging one takes fewer."""

# The paper's scheme at the edge, when options ask for it and give no ε.

EPSILON = 1e-8
"""ε in units of the mobility, and the end of each continuation."""
HELP = 0.1
"""The ε from which a continuation starts. It smooths any datum."""
SMOOTHING_LENGTH = 100.0
"""In its c_h, second derivatives count as first ones over this many h/p."""
