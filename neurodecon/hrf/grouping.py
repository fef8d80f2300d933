"""Group similar HRFs, so that solvers set up once per group and not once per series."""

import numpy as np

MAX_GROUPS = 32
_CLOSE_ENOUGH = 0.02  # distance between HRFs of norm 1; a shift of 0.06 s


def _split(members: np.ndarray, shapes: np.ndarray) -> list[np.ndarray]:
    """Two halves, along the direction in which the shapes differ most."""
    centred = shapes[members] - shapes[members].mean(axis=0)
    side = centred @ np.linalg.eigh(centred.T @ centred)[1][:, -1] > 0
    return [members[side], members[~side]]


def _scatter(members: np.ndarray, shapes: np.ndarray) -> float:
    """The squared distances from the mean, or 0 if all are close enough."""
    squares = ((shapes[members] - shapes[members].mean(axis=0)) ** 2).sum(axis=1)
    return float(squares.sum()) if squares.max() > _CLOSE_ENOUGH**2 else 0.0


def group_hrfs(hrfs: np.ndarray, max_groups: int = MAX_GROUPS) -> tuple[np.ndarray, np.ndarray]:
    """For non-zero (series, lags): each group's mean shape, and each series' group."""
    shapes = hrfs / np.linalg.norm(hrfs, axis=1, keepdims=True)
    groups = [np.arange(len(shapes))]
    scatters = [_scatter(groups[0], shapes)]
    while len(groups) < max_groups and max(scatters) > 0:
        widest = int(np.argmax(scatters))
        halves = _split(groups.pop(widest), shapes)
        scatters.pop(widest)
        groups += halves
        scatters += [_scatter(half, shapes) for half in halves]
    means = np.array([shapes[members].mean(axis=0) for members in groups])
    nearest = (shapes @ (means / np.linalg.norm(means, axis=1, keepdims=True)).T).argmax(axis=1)
    used, assignment = np.unique(nearest, return_inverse=True)
    return means[used], assignment
