"""How far an explanation is in doubt, and how long its alarm may wait for that to pass."""

from rse_grid.detectors.monitor.causes import ORDINARY, SWITCHINGS
from rse_grid.detectors.monitor.regression import Explanation
from rse_grid.detectors.monitor.tuning import TUNING
from rse_grid.grid.grid import Grid


def doubt(found: Explanation, grid: Grid, *, twins: bool = False) -> float:
    """Add up the odds of rivals. A rough fit counts, and parallel circuits only with ``twins``."""
    total = float(found.is_rough)
    for finding in found.findings:
        ends = sorted(grid.lines[row][:2] for row in finding.cause.branches)
        for rival, odds in finding.rivals.items():
            parallel = ends and rival and ends == sorted(grid.lines[row][:2] for row in rival.branches)
            total += odds * (not parallel or (twins and odds < 1 / 2))
    return total


def patience(found: Explanation, unseen_s: float) -> float:
    """Return how long a tie may hold up the alarm, in seconds, for causes that went unseen so long."""
    if all(cause.kind in SWITCHINGS for cause in found.causes):
        return TUNING.patience_s + unseen_s / 2
    for finding in found.findings:
        innocent = sum(odds for rival, odds in finding.rivals.items() if rival and rival.kind in ORDINARY)
        if finding.cause.kind not in ORDINARY and innocent * TUNING.coincidence > 1:
            return TUNING.patience_s + TUNING.window_s
    # A signal may be growing, and will then soon tell its neighbours apart.
    return TUNING.patience_s + min(2 * unseen_s, TUNING.window_s)
