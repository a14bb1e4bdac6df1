"""The paper's scheme, as a function of w alone: ζ, σ and q are eliminated cell by cell."""
