"""The interfaces between the physics and the solver.

Each implicit step solves one or more equations U(W) − history + τ · loss(W, time) = 0. W has the
coefficients of the entropy variable w. U has the *moments* of the density, which are its integrals
against each cell's basis functions, and the *loss* has those of all terms but the time derivative.
The modules are best read in this order:

context: that equation as a `Stage`, and the `Context` in which it is evaluated.
term: one `Term` of the loss, and the ledger to which it adds its moments.
blocks: how a term hands over its Jacobian.
diffusion: the term that each scheme has of its own.
operator: a scheme's `Operator`, which is the sum of its terms.
system, border: the unknowns as Newton's method sees them.
state: the `State` that a solution becomes, and the `History` of a run.
effect: an `Effect`, through which a piece of physics adds its terms and takes part in a run.

Unless it says otherwise, an array of coefficients or moments is (owned cell, species, basis
function), and a field counts as a further species. "This rank's share" of a quantity must still be
summed over the ranks. These words recur:

field: an unknown without a time derivative, such as an electric potential. With fields, W holds
    the chemical potentials μ, to which `Fields.driven` adds the fields' share of w.
part: a species' density, or a *complement*: what is left of a total that species share, such as
    the solvent's fraction.
size: a species' largest magnitude. The `Scales` are found for given sizes.
wall: a piece of the boundary with its conditions. A *contact* is one that fixes values.
stored density: the polynomial P that the edge scheme steps. It may dip below zero, unlike u(w).
unresolved: said of a cell that holds a layer thinner than itself, such as a front.
"""
