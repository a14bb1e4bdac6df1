"""The sizes of a problem's quantities, and the measures of error that rest on them.

scales, coefficients: the diffusivities and rates of reaction, for species of given sizes.
sizes, extent: those sizes, first from the data and then from the solution.
norm, convergence: the error of a step, and that of an iterate of Newton's method.
mobility: where a species can diffuse at all.
entropy_weights, upper_bounds: what the solver adds to an entropy that the user has left open.
"""
