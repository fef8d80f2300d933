"""Progress of the solvers that couple all series."""

import math
from collections.abc import Callable, Iterator
from contextlib import contextmanager

from neurodecon.engine.progress import progress
from neurodecon.solvers.lasso.joint import JOINT_TOLERANCE


@contextmanager
def gap_progress(description: str, tol: float | None) -> Iterator[Callable[[int, float], None]]:
    """Progress of a solver whose duality gap falls about geometrically towards `tol`."""
    goal, done = math.log(min(tol or JOINT_TOLERANCE, 0.5)), 0
    with progress(description, 100) as advance:

        def on_check(n_iter: int, gap: float) -> None:
            nonlocal done
            reached = min(100, int(100 * math.log(max(gap, 1e-300)) / goal))
            advance(max(0, reached - done))
            done = max(done, reached)

        yield on_check
