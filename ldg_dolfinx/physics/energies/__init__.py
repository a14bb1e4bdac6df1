"""Gradient flows: a mobility, an energy, a gradient energy, and potentials that name convolutions.

The equation is ∂ₜρ = div(A∇ρ + M∇Ψ) + f, with Ψ = V + βzφ + ∂e/∂ρ − div(κ∇ρ). The edge scheme
solves it as a larger cross-diffusion system. Each term of Ψ takes one of two ways into that:

- A term that depends on the state alone is *folded*: by the chain rule, it adds M ∂Ψ/∂state to A.
- Any other term goes into the species' *chemical potential* μ, a further component that stores
  nothing. Its column of A is M. A species with a gradient energy has all of Ψ in μ, and then the
  row of μ in A is κ. So −div(κ∇ρ) is the scheme's own LDG form.

The files:

- forms.py traces M, e, κ and Ψ, and splits Ψ. temperature.py finds the entropy's share in the free
  energy.
- terms.py has the rest of the equation for μ, and the free energy.
- checks.py refuses what cannot be solved, and watch.py ends a run that has become ill-posed.
- effect.py adds all that to a run.
"""
