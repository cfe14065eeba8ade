"""All that knows Pyomo but not the method: writing and reading models, and the solver `shom_ipopt`."""
