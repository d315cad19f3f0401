#!/bin/bash
# Several GPUs, one rank for each:   sbatch jobs/gpus.sbatch CASE.toml OUT.h5 [FLAG...]
#SBATCH --job-name=sable-gpus
#SBATCH --nodes=1
#SBATCH --ntasks-per-node=4
#SBATCH --gpus-per-task=1
#SBATCH --cpus-per-task=2
#SBATCH --time=04:00:00
#SBATCH --signal=USR1@300
#SBATCH --requeue
#SBATCH --open-mode=append

# Load your modules and activate your Python environment here.
export OMP_NUM_THREADS=$SLURM_CPUS_PER_TASK
# srun takes the site's kind of MPI. If that does not match your library, set SLURM_MPI_TYPE here.

srun --cpus-per-task="$SLURM_CPUS_PER_TASK" sable-hpc run "$1" -o "$2" --backend cupy "${@:3}"
status=$?

# Status 75 means that the signal before the time limit stopped it: the next start resumes the same file.
if [ "$status" -eq 75 ] && [ "${SLURM_RESTART_COUNT:-0}" -lt 50 ]; then
  scontrol requeue "$SLURM_JOB_ID"
fi
exit "$status"
