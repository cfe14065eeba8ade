"""Hyvärinen's fixed point for one direction, with G(t) = −exp(−t²/2).

scikit-learn cannot stop after one component: it would either find all, or first cut the data to one.
"""

import numpy as np


def fastica_step(white: np.ndarray, direction: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """One pass: the contrast's gradient at the unit vector `direction`, and the next direction."""
    t = white @ direction
    bell = np.exp(-(t**2) / 2)
    gradient = white.T @ (t * bell) / len(t)
    turned = gradient - np.mean((1 - t**2) * bell) * direction
    return gradient, turned / np.linalg.norm(turned)
