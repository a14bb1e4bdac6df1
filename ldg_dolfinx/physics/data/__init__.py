"""What a problem's formulas do in space and time: their narrow features, jumps and switches.

The formulas are read as graphs, by interval arithmetic, which unlike samples misses no feature.

- inventory.py lists all of a problem's formulas. Each of them is called a *datum*.
- refinement.py subdivides the cells in which one is narrow or jumps. piece_integrals.py integrates
  it on the pieces, and poles.py finds where it has no bounds.
- initial.py integrates the initial datum, whose removable_singularities.py are filled in.
- timeline.py has the times on which steps must end, which time_factors.py finds for each factor.
- table_files.py reads tables, and table_ranges.py notices where one is needed beyond its range.
- checks.py warns before a run of what the mesh cannot see.
- digests.py names what the formulas have been so far, so that a restart notices a change.
"""
