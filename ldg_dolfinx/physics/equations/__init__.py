"""A problem's equations in UFL, without a mesh.

traced: calling the user's functions, once, and keeping what they give.
equations: the expressions that the schemes build from those, and their kernels.
entropy, parts: the entropy, and the quantities that it keeps positive.
structure: which species act on which.
rounding: ramps in place of the jumps of a law.
fluxes, regularization: the paper's bilinear forms b_h and s_h, and the second-order part of c_h.
"""
