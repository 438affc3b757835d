"""Simulate attacks on power grids, name them, and reject them.

The names in ``__all__`` are the public interface. Each is imported on first use, so that
``import rse_grid`` stays quick.
"""

from importlib import import_module
from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    from rse_grid.errors import InputError as InputError
    from rse_grid.estimation.estimate import Estimate as Estimate
    from rse_grid.estimation.estimate import estimate as estimate
    from rse_grid.estimation.mode import LinearMode as LinearMode

__version__ = "0.1.0"

_HOMES = {
    "InputError": "errors",
    "Estimate": "estimation.estimate",
    "LinearMode": "estimation.mode",
    "estimate": "estimation.estimate",
}
__all__ = list(_HOMES)


def __getattr__(name: str) -> Any:
    if name not in _HOMES:
        raise AttributeError(f"module 'rse_grid' has no attribute {name!r}")
    return getattr(import_module(f"rse_grid.{_HOMES[name]}"), name)


def __dir__() -> list[str]:
    return sorted(__all__)
