"""Solvers of non-negative and l1 problems, and their references."""
