#!/bin/bash
# One GPU, without MPI:   sbatch jobs/gpu.sbatch CASE.toml OUT.h5 [FLAG...]
#SBATCH --job-name=sable-gpu
#SBATCH --ntasks=1
#SBATCH --gpus-per-task=1
#SBATCH --cpus-per-task=2
#SBATCH --time=04:00:00
#SBATCH --signal=USR1@300
#SBATCH --requeue
#SBATCH --open-mode=append

# Load your modules and activate your Python environment here.
export OMP_NUM_THREADS=$SLURM_CPUS_PER_TASK

srun --mpi=none sable-hpc run "$1" -o "$2" --backend cupy "${@:3}"
status=$?

# Status 75 means that the signal before the time limit stopped it: the next start resumes the same file.
if [ "$status" -eq 75 ] && [ "${SLURM_RESTART_COUNT:-0}" -lt 50 ]; then
  scontrol requeue "$SLURM_JOB_ID"
fi
exit "$status"
