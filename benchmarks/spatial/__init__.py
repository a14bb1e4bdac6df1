"""Problems in 2D and 3D with no mesh given, and their answers by finite volumes."""
