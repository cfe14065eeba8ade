"""A proof, in interval arithmetic, that a small box holds exactly one strict local optimum."""
