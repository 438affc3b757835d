"""Signal samples from a CSV file."""

from pathlib import Path

import numpy as np

from rse_grid.arrays import Floats
from rse_grid.delimited import read_table
from rse_grid.errors import InputError

_COLUMNS = ("time_s", "value")


def read_samples(path: Path) -> Floats:
    """Read the ``time_s`` and ``value`` columns, as a (K, 2) array in order of time."""
    table = read_table(path, key="time_s", limit_mb=20)
    if "value" not in table.columns or not table.rows:
        raise InputError(f"{path}: it needs the columns time_s and value, and at least one row.")
    samples: list[tuple[float, float]] = []
    for line, cells in table.rows:
        time_s, value = (table.number(line, name, cells[name]) for name in _COLUMNS)
        if time_s is None or value is None:
            raise InputError(f"{path}: line {line} has an empty cell. Fill it, or remove the row.")
        if samples and time_s < samples[-1][0]:
            raise InputError(f"{path}: line {line}: time_s goes back. Sort the rows by time.")
        samples.append((time_s, value))
    return np.array(samples)
