#!/bin/bash
# Joins the results of a job array, and says what is missing:   sbatch jobs/merge.sbatch OUT.h5
#SBATCH --job-name=sable-merge
#SBATCH --ntasks=1
#SBATCH --time=00:30:00

# Load your modules and activate your Python environment here.
sable-hpc merge "$1".tasks/*.h5 -o "$1"
