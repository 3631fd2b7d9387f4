# One Slurm job for each step, all submitted at once with their dependencies. The command then returns.
#   bids-sparsefod BIDS_DIR OUTPUT_DIR participant --use-plugin workflows/slurmgraph.yml -w SHARED_FOLDER
plugin: SLURMGraph
plugin_args:
  sbatch_args: --time=1:00:00  # Add your account and partition. Each step asks for its own CPUs and memory.
