#!/bin/bash
# Untried. Submit it again to go on after the time limit.
#SBATCH --ntasks=32
#SBATCH --time=02:00:00
#SBATCH --signal=TERM@300

# Activate the environment with the cluster's DOLFINx here.
export OMP_NUM_THREADS=1
export XDG_CACHE_HOME=$PWD/cache # all nodes must see the compiled forms
srun ldg-dolfinx run case.toml --resume
