"""Continuous models from the literature, written from their physical constants."""

import numpy as np

FOUR_TANKS_A = np.diag(-1 / np.array([62, 90, 23, 30.0]))
FOUR_TANKS_A[0, 2], FOUR_TANKS_A[1, 3] = 1 / 23, 1 / 30
FOUR_TANKS_B = (
    np.array([[0.7, 0], [0, 0.6], [0, 0.4], [0.3, 0]]) * [3.33, 3.35] / [[28], [32], [28], [32]]
)
FOUR_TANKS_C = 0.5 * np.eye(4)[:2]
BUILDING_C = np.array([[0, 1.0, 0]])


def building(third_capacity=48):
    conductances = [[-1 / 5 - 1 / 3, 1 / 3, 0], [1 / 3, -2 / 3, 1 / 3], [0, 1 / 3, -1 / 5 - 1 / 3]]
    return np.array(conductances) / [[24], [15], [third_capacity]]
