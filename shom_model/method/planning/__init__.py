"""The options, and the parts that they choose for a run."""
