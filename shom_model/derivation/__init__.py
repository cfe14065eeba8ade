"""The method worked through on the user's own problem, from the objects that the solver uses."""
