"""One step's subproblem as a Pyomo model, and the solvers that minimise it."""
