#!/bin/bash
# One share of a sweep, without MPI. jobs/submit-array submits it, with the arguments CASE.toml OUT.h5 TASKS.
# Task 0 computes Hartree-Fock for all the others.
#SBATCH --job-name=sable-array
#SBATCH --ntasks=1
#SBATCH --cpus-per-task=2
#SBATCH --time=04:00:00
#SBATCH --signal=USR1@300
#SBATCH --requeue
#SBATCH --open-mode=append

# Load your modules and activate your Python environment here.
export OMP_NUM_THREADS=$SLURM_CPUS_PER_TASK

task=$SLURM_ARRAY_TASK_ID
[ "$task" -eq 0 ] || reference=(--reference-from "$2.tasks/0.h5")
srun --mpi=none --cpus-per-task="$SLURM_CPUS_PER_TASK" \
  sable-hpc run "$1" -o "$2.tasks/$task.h5" --task "$task/$3" "${reference[@]}"
status=$?

# Status 75 means that the signal before the time limit stopped it: the next start resumes the same file.
if [ "$status" -eq 75 ] && [ "${SLURM_RESTART_COUNT:-0}" -lt 50 ]; then
  scontrol requeue "${SLURM_ARRAY_JOB_ID}_$task"
fi
exit "$status"
