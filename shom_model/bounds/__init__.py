"""Regions, interval arithmetic, smoothness on a region and Lipschitz constants."""
