"""A modelling language for finite-sum optimisation."""
