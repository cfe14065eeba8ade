"""The region of a problem, and proven Lipschitz constants on it."""
