"""Species that live on a part of the boundary, and exchange with the bulk.

All of a problem's surfaces together are one further problem, on a mesh of the facets, which the
same classes discretise. Its species are the surfaces' own, followed by the *traces*: the bulk's
densities at the wall. A trace does not diffuse, and its reaction is the flux into the bulk. So a
flux and a reaction always see the same state, and what one takes the other gets.

- options.py has what the user states, and laws.py joins that into the one problem.
- placing.py finds the facets, and `DiscreteSurface` holds the result.
- exchange.py is the bulk's term, which evaluates the surface's equations at the bulk's traces.
- jacobian.py and border.py eliminate the surface's unknowns from each of Newton's updates.

stepping/surface.py makes the surface's stages and states.
"""
