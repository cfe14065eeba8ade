"""The Pyomo model of a step, and the solvers that minimise it."""
