# The steps of each scan side by side on this machine, within --nprocs and --mem-mb.
#   bids-sparsefod BIDS_DIR OUTPUT_DIR participant --use-plugin workflows/multiproc.yml
plugin: MultiProc
plugin_args: {}  # n_procs and memory_gb may be set here
