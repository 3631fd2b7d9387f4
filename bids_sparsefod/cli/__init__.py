"""The two commands: parse, build, run, report errors."""
