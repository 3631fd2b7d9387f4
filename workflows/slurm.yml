# One Slurm job for each step. The command submits them as their inputs appear, and waits for the last.
#   bids-sparsefod BIDS_DIR OUTPUT_DIR participant --use-plugin workflows/slurm.yml -w SHARED_FOLDER
plugin: SLURM
plugin_args:
  sbatch_args: --time=1:00:00  # Add your account and partition. Each step asks for its own CPUs and memory.
  max_jobs: 100  # in the queue at once
