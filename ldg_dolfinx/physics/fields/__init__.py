"""Fields: potentials that the densities make, such as an electric one."""
