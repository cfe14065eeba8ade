"""The outer loop: its plan, its start, the rules for M, its stopping and its result."""
