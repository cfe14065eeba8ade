from shom_model.subproblem.registration import register_solver

register_solver()
