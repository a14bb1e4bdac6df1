"""The two discretisations in space, how their stages are solved, and the choice between them.

The paper's scheme solves for the entropy variable w = s'(ρ), whose inverse is ρ = u(w). At the
*edge*, the boundary of the admissible densities, w is infinite. The edge scheme serves near there.
It solves for a polynomial density, the *stored density*.

The words that these files share, of which docs/inside/edge.md says more:

- A *complement* is what the species leave of a total that they share, such as a solvent's fraction.
  Its *room* is its value without any species, and a state's `room` is the least that is left of it.
- The *parts* are the densities, then the complements.
- A species' *size* is its largest magnitude. The `Scales` are the diffusivities and rates there.
- A *wall* is a piece of the boundary with a boundary condition.
- A *field* is a component without a time derivative, such as an electric potential. In arrays by
  species, the fields follow the true species, from the index `equations.fields.first`.
- A *mean* is a density's average over a cell. *Mending* moves mass between cells until all means
  are admissible.
- An operator's *coordinates* X are its unknowns: the coefficients of w, or of the stored density.
"""
