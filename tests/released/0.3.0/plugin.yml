plugin: SLURM
plugin_args:
  sbatch_args: --partition=short --time=30
