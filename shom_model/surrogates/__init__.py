"""Anchors, the metric and the averaged surrogate of each family."""
