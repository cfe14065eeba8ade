"""The outer loop: sampling, constants, stopping and results."""
