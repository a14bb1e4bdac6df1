"""Users' formulas: tracing them, compiling them, and bounding their values."""
