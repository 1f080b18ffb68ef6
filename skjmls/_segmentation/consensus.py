"""The mode path on which several others agree, however each numbers its modes."""

import numpy as np
from scipy.cluster.hierarchy import fcluster, linkage
from scipy.spatial.distance import pdist

from skjmls._core.types import Ints

# The rows that are compared in pairs, for each mode; and the fewest of them that make a mode.
_COMPARED, _FEWEST = 64, 8
# Stray rows make small groups of their own, so the tree is cut into up to this many.
_GROUPS_PER_MODE = 5


def consensus(paths: list[Ints], n_modes: int) -> Ints:
    """Group the rows that most paths put together, and let the paths vote on all the others."""
    n_rows = len(paths[0])
    rows = np.linspace(0, n_rows - 1, min(n_rows, _COMPARED * n_modes)).astype(np.int64)
    distances = pdist(np.array(paths).T[rows], "hamming")
    # Rounding among exact ties can leave SciPy with an invalid tree.
    tree = linkage(distances + np.linspace(0, 1e-6, len(distances)), "average")
    for n_groups in range(n_modes, _GROUPS_PER_MODE * n_modes):
        groups = fcluster(tree, n_groups, "maxclust")
        if np.count_nonzero(np.bincount(groups) >= _FEWEST) >= n_modes:
            break
    sizes = np.bincount(groups, minlength=n_modes)
    members = groups == np.argsort(-sizes, kind="stable")[:n_modes, None]
    members = members / np.maximum(members.sum(axis=1, keepdims=True), 1)
    votes = sum((members @ np.eye(n_modes)[path[rows]])[:, path] for path in paths)
    return np.argmax(votes, axis=0)
