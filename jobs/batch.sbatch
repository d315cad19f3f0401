#!/bin/bash
# Many structures, shared among the tasks of an array:
#   sbatch --array=1-16 jobs/batch.sbatch SET INPUT... [FLAG...]
# Each task takes every sixteenth input. Submit the same line again to resume, or with more inputs.
# To do only some shares again, say how many there are:   SHARES=16 sbatch --array=7 jobs/batch.sbatch ...
#SBATCH --job-name=sable-batch
#SBATCH --ntasks=1
#SBATCH --cpus-per-task=1
#SBATCH --time=04:00:00
#SBATCH --signal=USR1@300
#SBATCH --requeue
#SBATCH --open-mode=append

# Load your modules and activate your Python environment here.
export OMP_NUM_THREADS=$SLURM_CPUS_PER_TASK

if [ -z "${SHARES:-}" ] && [ "$SLURM_ARRAY_TASK_COUNT" -ne "$SLURM_ARRAY_TASK_MAX" ]; then
  echo "the array is not 1-N, so set SHARES to the number of shares" >&2
  exit 2
fi

srun --mpi=none --cpus-per-task="$SLURM_CPUS_PER_TASK" \
  sable-hpc batch "${@:2}" -o "$1" --task "$SLURM_ARRAY_TASK_ID/${SHARES:-$SLURM_ARRAY_TASK_MAX}"
status=$?

# Status 75 means that the signal before the time limit stopped it: the next start resumes the same set.
if [ "$status" -eq 75 ] && [ "${SLURM_RESTART_COUNT:-0}" -lt 50 ]; then
  scontrol requeue "${SLURM_ARRAY_JOB_ID}_$SLURM_ARRAY_TASK_ID"
fi
exit "$status"
