"""Time series that are kept in memory while they are small, and stream to Parquet when they grow."""

import shutil
import tempfile
import weakref
from collections.abc import Iterator, Mapping, Sequence
from itertools import chain, repeat
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np

from rse_grid.arrays import Floats
from rse_grid.errors import InputError

if TYPE_CHECKING:
    import pyarrow as pa

Columns = Mapping[str, Any]
"""Named columns of one length."""

MEMORY_BYTES = 8_000_000
"""Series up to this size never touch the disk. Longer ones are written in chunks of this size."""
_FEWEST_ROWS = 500  # each Parquet file pays for every column, so wide series need long chunks all the same
_METADATA_KEY = b"rse_grid"


class Series:
    """Named tables, each a list of chunks. On disk a table is a folder, with a Parquet file a chunk.

    Parameters
    ----------
    metadata
        Text to store in each Parquet file. It tells this run's files from any other's.
    folder
        Where to stream to. By default, a temporary folder that goes when this object does.
    """

    def __init__(
        self, metadata: str, folder: Path | None = None, parts: Mapping[str, int] | None = None
    ) -> None:
        self.metadata, self.folder = metadata, folder
        self.parts = dict(parts or {})
        """How many chunks of each table are on disk."""
        self._held: dict[str, list[Columns]] = {}

    def __contains__(self, name: str) -> bool:
        return name in self.parts or name in self._held

    def hold(self, name: str, columns: Columns) -> None:
        """Append a chunk, in memory."""
        self._held.setdefault(name, []).append(columns)

    def adopt(self, other: "Series", names: Mapping[str, str]) -> None:
        """Copy some tables of another series, each under a new name."""
        for name, new in names.items():
            for chunk in other.chunks(name):
                self.hold(new, {key: chunk[key].to_numpy() for key in chunk.column_names})
                if other.parts:
                    self.spill()

    def spill(self) -> None:
        """Move the chunks in memory to disk."""
        if self.folder is None:
            self.folder = Path(tempfile.mkdtemp(prefix="rse-grid-"))
            weakref.finalize(self, shutil.rmtree, self.folder, ignore_errors=True)
        self.parts, self._held = self.write(self.folder), {}

    def write(self, folder: Path) -> dict[str, int]:
        """Put every chunk in ``folder``, and return how many each table has."""
        import pyarrow.parquet as pq

        if self.folder is not None and folder != self.folder:
            for name, count in self.parts.items():
                (folder / name).mkdir(parents=True, exist_ok=True)
                for index in range(count):
                    self._open(name, index).close()
                    shutil.copyfile(_part(self.folder, name, index), _part(folder, name, index))
        parts = dict(self.parts)
        for name, chunks in self._held.items():
            (folder / name).mkdir(parents=True, exist_ok=True)
            for columns in chunks:
                table = _to_arrow(columns).replace_schema_metadata({_METADATA_KEY: self.metadata})
                text = [key for key, values in columns.items() if values.dtype == object]
                path = _part(folder, name, parts.get(name, 0))
                # Noisy numbers don't compress.
                pq.write_table(table, path, use_dictionary=text, write_statistics=False, compression="none")
                parts[name] = parts.get(name, 0) + 1
        return parts

    def chunks(self, name: str) -> Iterator["pa.Table"]:
        """Yield the chunks of a table in order."""
        for index in range(self.parts.get(name, 0)):
            with self._open(name, index) as file:
                try:
                    yield file.read(use_threads=False).replace_schema_metadata()
                except (OSError, ValueError) as error:
                    raise InputError(
                        f"{self.folder}: the table {name} is damaged. Run the campaign again."
                    ) from error
        yield from map(_to_arrow, self._held.get(name, ()))

    def _open(self, name: str, index: int) -> Any:
        import pyarrow.parquet as pq

        path = _part(self.folder or Path(), name, index)
        try:
            file = pq.ParquetFile(path)
        except (OSError, ValueError) as error:
            raise InputError(
                f"{path}: this part of the result is missing or damaged. Run it again."
            ) from error
        if (file.metadata.metadata or {}).get(_METADATA_KEY) != self.metadata.encode():
            file.close()
            raise InputError(f"{path}: another run has replaced this result. Load the folder again.")
        return file


def _part(folder: Path, name: str, index: int) -> Path:
    return folder / name / f"{index:06}.parquet"


def _to_arrow(columns: Columns) -> "pa.Table":
    import pyarrow as pa

    return pa.table(
        {key: pa.array(v, pa.string() if v.dtype == object else None) for key, v in columns.items()}
    )


class SeriesWriter:
    """Fills a `Series` a frame at a time.

    Parameters
    ----------
    wide
        The columns of each table that has a number in each of them at each frame.
    long
        The columns, with their types, of each table that takes any number of rows at a frame.
    """

    def __init__(
        self, series: Series, wide: Mapping[str, Sequence[str]], long: Mapping[str, Mapping[str, type]]
    ) -> None:
        self._series, self._wide, self._long = series, wide, long
        width = 1 + sum(map(len, wide.values()))
        # Rows of Python objects in the long tables weigh about as much as 100 numbers a frame.
        rows = max(MEMORY_BYTES // (8 * (width + 100)), _FEWEST_ROWS)
        self._block = np.empty((rows, width), order="F")  # Arrow takes each column without a copy
        self._filled = 0
        self._rows: dict[str, list[tuple[Any, ...]]] = {name: [] for name in long}

    def add(self, time_s: float, wide: Sequence[Floats], **long: Sequence[tuple[Any, ...]]) -> None:
        """Append a frame: arrays that fill the wide tables in order, and rows that start with the time."""
        if self._filled == len(self._block):
            self._hand_over()
            self._series.spill()
        self._block[self._filled] = np.concatenate([[time_s], *wide])
        self._filled += 1
        for name, rows in long.items():
            self._rows[name].extend(rows)

    def add_many(self, times_s: Floats, wide: Sequence[Floats], **long: Sequence[tuple[Any, ...]]) -> None:
        """Append frames. An array has a row for each, or one for all.

        Each gets the same long rows, but for a list in one, which has a value for each.
        """
        for rows in _pieces(len(times_s), len(self._block) - self._filled, len(self._block)):
            if self._filled == len(self._block):
                self._hand_over()
                self._series.spill()
            block, at = self._block[self._filled : self._filled + len(times_s[rows])], 1
            block[:, 0] = times_s[rows]
            for values in wide:
                block[:, at : at + values.shape[-1]] = values[rows] if values.ndim == 2 else values
                at += values.shape[-1]
            self._filled += len(block)
            for name, alike in long.items():
                each = [
                    zip(
                        times_s[rows].tolist(),
                        *(cell[rows] if isinstance(cell, list) else repeat(cell) for cell in row[1:]),
                        strict=False,
                    )
                    for row in alike
                ]
                self._rows[name].extend(chain.from_iterable(zip(*each, strict=True)))

    def add_rows(self, name: str, rows: Sequence[tuple[Any, ...]]) -> None:
        """Append rows to a long table, apart from any frame."""
        self._rows[name].extend(rows)

    def close(self) -> None:
        """Hand the last frames to the series."""
        self._hand_over()

    def _hand_over(self) -> None:
        time_s, *values = self._block[: self._filled].T
        remaining, self._filled = iter(values), 0
        for name, keys in self._wide.items():
            self._series.hold(name, {"time_s": time_s, **dict(zip(keys, remaining, strict=False))})
        for name, types in self._long.items():
            rows, self._rows[name] = self._rows[name], []
            kinds = {"time_s": float, **types}.items()
            columns: Columns = {
                key: np.array([row[index] for row in rows], dtype=object if kind is str else kind)
                for index, (key, kind) in enumerate(kinds)
            }
            self._series.hold(name, columns)


def _pieces(count: int, room: int, size: int) -> Iterator[slice]:
    """Split rows into what fits in the ``room`` that is left, and then into blocks of this size."""
    edges = sorted({0, *range(room, count, size), count})
    return map(slice, edges, edges[1:])
