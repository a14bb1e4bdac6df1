"""What all else rests on: errors, warnings, MPI, memory and text."""
