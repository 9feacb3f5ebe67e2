#!/bin/bash
# Strong scaling on a cluster. Run `make env` once, then from the checkout: sbatch scripts/benchmarks/scaling.slurm
#SBATCH --job-name=alfire-scaling
#SBATCH --ntasks=128
#SBATCH --cpus-per-task=1
#SBATCH --mem-per-cpu=2G
#SBATCH --time=02:00:00
set -euo pipefail
cd "$SLURM_SUBMIT_DIR"
ranks=()
for ((n = 8; n <= SLURM_NTASKS; n *= 2)); do ranks+=("$n"); done
make scaling ARGS="--examples cube:100 disk:730 --ranks ${ranks[*]}"
