"""The numbers that steer the schemes, Newton's method and the steps, each with its reason.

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
"""What a sum of densities cannot resolve: a complement's floor, and the debt that is not mended."""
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

RAMP = 1e-3
"""A law that jumps with a density does so over this share of it, which moves a threshold by 0.03 %.
At 0 the share of the size is its square."""
ROOT = 0.1
"""A root or a pole away from 0 is rounded over this share of a ramp. With a whole ramp, clay takes
up 0.6 % too much water; with a thousandth, Newton's method circles around the root."""

# The edge scheme.

STEEP = 1.5
"""A cell is unresolved where w is steeper. In moments.py's measure, log x at a wall has 1.1."""
MARGIN = 0.01
"""Of the size: how far u(w) may pass what a cell's surroundings vouch for. A fifth of 5 %."""
DISTRUST = 6.0
"""The error of P in a cell, over its jumps on the faces. It is largest in the corners. With
4, a flow's wiggles pass for true peaks; more cuts those down."""
FADING = 0.03
"""The rate at which an undershoot decays, in (p + 1)² A/h². Else a passing front leaves wiggles,
on which cross-diffusion feeds. A flow smooths nothing, so half of its own rate is added."""
UNDERSHOOT = 0.06
"""Where P is negative, A sees this share of its magnitude. With none, such a place would neither
diffuse nor conduct, and the equations of ions that enter an empty region would be singular."""
UNRESOLVED = (1e-2, 1e-2, 3e-2, 0.1, 0.3)
"""The weights of time errors, by their distance from an unresolved cell. The error in space is far
larger there, and a front jolts the next few cells whenever it enters one."""
FACE_PENALTY = 0.25
"""In units of (p + 1)² A/h. More passes a front's wiggles on; less lets it lag."""
WALL_PENALTY = 4.0
"""In the same units. It must hold a wall's value against a layer thinner than the cell."""
FLATTENING = (1e-3, 1e-2, 1e-1, 1.0)
"""The shares by which unresolved cells flatten, tried in turn if the entropy would rise."""
SCARCE = 1e-4
"""Of the size: far above the traces, and too little to move a front. The speed of a drift and the
slope of the penalty are taken at such a density, where there is less."""
ONE_SIDED = 1e3
"""Where diffusivities differ by more, the flux through a face is that of the slower side."""
JUMP = 1e-6
"""A potential jumps at a face if its two sides differ by more, in the scale of w."""
LAG = 1.5e-12
"""Of the time. A step that ends on a switch has not seen it, so u(w − V) must not either: V is
taken this much earlier, which is just beyond what counts as the same time."""
CONTACT = 1e3
"""The conductance of a face where the potential jumps, in (p + 1)² A/h. Its error is 1/this."""

# The paper's scheme at the edge, when options ask for it and give no ε.

EPSILON = 1e-8
"""ε in units of the mobility, and the end of each continuation."""
HELP = 0.1
"""The ε from which a continuation starts. It smooths any datum."""
SMOOTHING_LENGTH = 100.0
"""In its c_h, second derivatives count as first ones over this many h/p."""
DIAGONAL_LIFT = 4e-15
"""Of c_h's Jacobian. Where a species is absent, round-off would decide its action on a constant."""

# The problem's scales.

SAMPLES = (0.02, 0.9)
"""Shares of the sizes at which A is looked at too, since it may vanish over a range of states."""
INNER_ROOM = 0.4
"""A state is well inside if it leaves this share of each complement, as half a full one does."""
WEAKEST = 1e-12
"""Of the largest diffusivity. Less would make the geometric mean vanish with a single cell."""
SOLENOIDAL = 0.01
"""A smaller divergence, over the top speed and the domain's length, is a flow solver's error."""

# Fields.

NEUTRAL = 1e-4
"""A net charge below this share of all charge is the quadrature's, and is spread evenly."""
FIELD_NOISE = 2e-14
"""The round-off of a sum of charges, relative to their size."""
MINORITY = 30.0
"""A density below the peak over this is a minority, whose relative error may be so much larger."""
DEEPEST = 1e-22
"""Of a species' size: room for the minority in silicon, and far above what does not react."""
RESOLVED = 1e-6
"""With an error below this the paper's scheme is taken anyway, for its proof."""
HOPELESS = 1e-2
"""Beyond this error, the edge scheme's w is no evidence against the paper's."""

# Newton's method.

LARGEST_CHANGE = 2.0
"""One update changes w by at most this, so that exp stays near its tangent."""
LINEAR_CHANGE = 0.6
"""Newton's own update is best up to here, in the scale of w."""
SLOW = 0.2
"""An iteration that contracts by less renews the Jacobian."""
STALE = 0.3
"""A Jacobian for a step that differs by this share lets stiff modes converge at that rate."""
JACOBIAN_COST = 12
"""In iterations. It is fixed, not timed, so that runs can be repeated."""
PATIENCE = 30
"""Iterations for a solve that can as well be made easier. A converging one takes fewer."""
STALLED = (0.05, 8)
"""A solve has failed once more than so many updates were cut below this share. Few recover."""
ASTRAY = (0.03, 30.0)
"""An update of this share of the size that multiplies the residual by so much has lost its way."""
LOOSE_SHARE = 0.2
"""Of the error allowed in a step, for an early stop. More would show as noise in its estimate."""
TIGHT_SHARE = 0.03
"""The same for a full solve, whose errors add up in the masses."""
REDUCTION = 0.05
"""A guess of high order multiplies the last steps' errors about twentyfold, so an early stop must
take the residual down by that much, however small it is."""
LARGEST_SHIFT = 3e-6
"""Of a mass correction, in the scale of w. U follows its tangent, and misses u(w) by its square."""
LIFTS = (0.3, 0.1, 4e-2, 2e-2, 1e-2, 5e-3, 2e-3, 1e-3, 5e-4, 2e-4)
"""The shares of the diffusivity that are added to A, for one iteration each, to start a long step.
A front then lies too far out and draws back, which takes no more iterations on a finer mesh."""
STRIDES = (1.05, 10.0)
"""The least and the largest factor between two solves of a continuation."""
REGAIN = 1.5
"""A success gives back less than the half that a failure or a swing took, so they never cycle."""

# The steps.

LOCAL_SHARE = 0.15
"""Of the tolerance, for one step at the highest order. The final error is then near the whole."""
SAFETY = 0.85
"""Of the step that would just meet the tolerance. About one step in twenty is then rejected."""
WORTHWHILE = 1.15
"""A step grows by at least this, since a smaller gain is not worth a new Jacobian."""
GROWTH = (4.0, 2.0, 1.6, 1.5, 1.4)
"""The most that a step grows, by order. High orders are unstable if the steps keep growing fast."""
RELUCTANCE = (1.05, 1.1)
"""What a lower and a higher order must gain, so that the order does not flutter."""
CUTS = (0.1, 0.8)
"""The range of factors after too large an error, whose estimate is then not to be trusted."""
SHRINK = 0.25
"""The factor after a failed solve, as in CVODE. Fixed steps are halved, to stay on their grid."""
FIRST_STEP = 1e-4
"""Of the time scale, unless one is given. Growing from there takes a dozen steps."""
STEADY_CHANGE = 0.3
"""The relative change that a step towards a steady state aims at: Newton's method manages it."""
STEADY_GROWTH = (1.2, 4.0)
"""The range of factors between such steps. They grow even while a front crosses the mesh."""
STEADY_HORIZON = 1e3
"""Diffusion times for which a steady state must last, since reactions may be slower still."""
LONGEST_RUN = 1e14
"""Diffusion times after which no steady state is looked for: a step then stores round-off alone."""
LARGEST_RATIO = 8.0
"""Of a step to the shortest before it. Beyond it BDF magnifies errors, so SDIRK takes over."""
PREDICTOR_DECAY = 0.7
"""A guess takes one more past state while its correction shrinks by this factor."""
EVEN_STEPS = 4
"""The last so many steps before a stop are made equal, which avoids a sliver at the end."""
BRIEF = 0.6
"""A given step is too long for a feature that is over in this share of it: a bell's integral is
then some per cent off."""
WORTH_A_JACOBIAN = 4
"""Steps between outputs from which on each output renews it. It seldom serves for more."""
MOST_FAILURES = 10
"""Of one step, which is then a millionth of its length."""
CRAWL = (40, 1.01, 4.0)
"""So many failures, in which the time grows by less than this factor, end a run. The second factor
is for a steady state on a mesh that is too coarse for its field."""
RECENT = 10
"""For so many steps, a switch or a failure is taken to be why they are short."""
BLOW_UP = 200.0
"""A run that fails is said to blow up if a peak's last rate, kept up since the start, would have
multiplied it by e to this power. An inversion layer grows by 1e50, which is less."""
