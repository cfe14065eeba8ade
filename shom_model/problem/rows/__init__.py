"""The rows of a sum: where they are stored, and their evaluation in batches."""
