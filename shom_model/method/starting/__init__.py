"""Feasible points, and the start of a run."""
