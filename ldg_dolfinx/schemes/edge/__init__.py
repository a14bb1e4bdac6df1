"""The edge scheme, for densities that touch or come near their bounds.

It is the LDG method for the *stored density* P, a polynomial in each cell, which may undershoot 0
beside a front. The density that is reported is still u(w), for a w that is found from P after each
step. docs/inside/edge.md gives the reasons.

Read the files in this order:

1. scheme.py solves a stage, and operator.py sums the terms. iterate.py has what they read.
2. equations.py, wall_conditions.py and weak_form.py state the equations.
3. diffusion.py evaluates most of them, with gradient.py, penalty.py, limiter.py and fading.py.
4. After a solve, mending.py makes the means admissible, ranges.py finds the trusted ranges,
   moments.py finds w, and fronts.py the distances from fronts.
5. Some problems need further terms: contacts.py, kirchhoff.py, flattening.py and voids.py.
   Explicit steps use rate.py.

The words for a state:

field: an unknown without a time derivative, such as an electric potential. In arrays the fields
    follow the species, and count among them. `stored` flags those that are not fields.
complement: what is left of a total that some species share, such as the solvent's fraction 1 − Σρᵢ.
    That total is its *room*.
part: a density or a complement. The densities come first. A part is *bounded* if it must stay
    positive, and else *signed*.
edge: the boundary of the *admissible* states, in which all bounded parts are positive.
size: a species' largest magnitude, or a complement's room.
floor: the tiny value that stands for a bounded part where P has none of it.
trace: the amount of a part that is too small to react, far above the floor. In gradient.h,
    residual.c and jacobian.c, `traces` has its other meaning, of values on facets.
seed: a part that is above its trace but small against its size, and that reactions may multiply.
mean: the average over one cell, with the medium's weight ω.
moments: the integrals against a cell's basis functions. U has those of ωP.
unresolved: a cell in which w is steep, or P has a large estimated error. It marks a *front*.
false peak: a value of P or u(w) beyond the *trusted range* that ranges.py finds.
limited: P drawn towards its mean until it is within limits. Reactions see that density.

The words for the mesh and the model:

wall: a piece of the boundary with one condition for each species. Its *value* is a Dirichlet value.
face: an interior facet. It is *closed* to a species if this scheme's LDG flux does not cross it,
    and *one-sided* if one of its cells conducts far better than the other.
rough term: a term of A that jumps, is steep, has a pole or is a table, as a function of a density.
group: species that A or the entropy ties together. All form one group, or each is alone.
settings: the numbers that a kernel reads in each call, such as the time. See settings.py.

In the shapes of arrays, i and j are species, and a and b are basis functions, of which the first is
the constant. "Direction and a" is one axis that runs over both, with a the faster. p is the degree,
and h a cell's diameter. The C files take `lanes`, `View` and their other tools from lanes.h and
packs.h in physics/assembly/. Their sizes, such as N and SIZE, are macros that `load` defines.
"""
