"""Compiling formulas, forms and the package's own C files at run time."""
