#!/bin/bash
#SBATCH --nodes=2
#SBATCH --ntasks-per-node=4
#SBATCH --gpus-per-node=4
#SBATCH --time=04:00:00
#SBATCH --requeue

# One task for each GPU. A requeued job resumes from the folder.
srun --kill-on-bad-exit wpcn sweep power.toml --out results
