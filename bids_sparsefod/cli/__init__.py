"""The two commands: flags in, messages out."""
