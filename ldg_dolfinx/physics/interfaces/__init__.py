"""The interfaces between the physics and the solver: terms, operators, states and effects."""
