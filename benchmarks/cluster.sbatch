#!/bin/bash
# A reconstruction on 10 million vertices. The sizes are estimates: see docs/performance.md.
#SBATCH --nodes=4
#SBATCH --ntasks-per-node=48
#SBATCH --mem=192G
#SBATCH --time=04:00:00
#SBATCH --requeue

# Activate an environment whose DOLFINx is built against the cluster's MPI before submitting.
export OMP_NUM_THREADS=1 OPENBLAS_NUM_THREADS=1
# Forms are compiled once, into a folder that every node must see.
export XDG_CACHE_HOME="$SLURM_SUBMIT_DIR/.cache"

# After a time-out or a requeue, the same command goes on from the checkpoint.
srun tumor-fem reconstruct case.toml --out fit --resume
