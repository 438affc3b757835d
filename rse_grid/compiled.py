"""Functions that Numba compiles on their first call, with the machine code kept on disk.

Numba's own cache misses a change in a callee of another file, trusts a damaged entry, and raises where no
folder can be written. This one has a file for each version of the sources, which appears whole or not at all
and carries its checksum. Like Python's bytecode, it lies in the package's ``__pycache__``, or else in the
user's cache folder. Numba itself is imported at the first call.
"""

import hashlib
import pickle
import sys
from collections.abc import Callable, Iterator
from contextlib import suppress
from functools import cache, cached_property, update_wrapper
from pathlib import Path
from typing import Any, TypeVar, cast

from rse_grid.cache import cache_folder
from rse_grid.files import atomic

_Function = TypeVar("_Function", bound=Callable[..., Any])
_CHECKSUM_BYTES = 32


def compiled(function: _Function) -> _Function:
    """Compile a function in Numba's nopython mode. It may call others that are compiled, by their bare names.

    Division by zero gives an infinity or NaN, as in NumPy, and indices are not checked.
    """
    return cast(_Function, _Deferred(function))


def in_place(function: _Function) -> _Function:
    """Compile a function that makes no array and returns none.

    It need not count references, which would take most of the time of a short loop.
    """
    return cast(_Function, _Deferred(function, _nrt=False))


def summing(function: _Function) -> _Function:
    """Do as `in_place` does, and let the compiler take sums and maxima several numbers at a time.

    The function must meet no NaN.
    """
    return cast(_Function, _Deferred(function, _nrt=False, fastmath={"contract", "reassoc", "nnan", "nsz"}))


class _Deferred:
    """Stands for a compiled function until it is needed."""

    def __init__(self, function: Any, **options: Any) -> None:
        update_wrapper(self, function)
        self.function, self._options = function, {"fastmath": {"contract"}, **options}

    def __call__(self, *arguments: Any, **named: Any) -> Any:
        return self.dispatcher(*arguments, **named)

    @cached_property
    def dispatcher(self) -> Any:
        import numba

        function, scope = self.function, self.function.__globals__
        version = hashlib.sha256(Path(function.__code__.co_filename).read_bytes())
        for name in function.__code__.co_names:
            if isinstance(scope.get(name), _Deferred):
                scope[name] = scope[name].dispatcher  # which Numba can call
            value = scope.get(name)
            if isinstance(store := getattr(value, "_cache", None), _MachineCode):
                version.update(store.version.encode())
            elif isinstance(value, int | float | complex):  # Numba builds constants into the code
                version.update(repr(value).encode())
        dispatcher = numba.njit(function, error_model="numpy", **self._options)
        if not numba.config.DISABLE_JIT:
            dispatcher._cache = _MachineCode(function, version.hexdigest()[:16])
        if scope.get(function.__name__) is self:
            scope[function.__name__] = dispatcher  # later calls by that name go straight to it
        return dispatcher


class _MachineCode:
    """Takes the place of a dispatcher's cache. Whatever goes wrong in it costs only time."""

    cache_path = None

    def __init__(self, function: Any, version: str) -> None:
        self.version = version
        self._home = Path(function.__code__.co_filename).parent / "__pycache__"
        self._name = f"{function.__module__}.{function.__name__}"

    def load_overload(self, signature: Any, context: Any) -> Any:
        from numba.core.compiler import CompileResult
        from numba.core.runtime import rtsys

        rtsys.initialize(context)  # all that stored code needs of a context, in a fraction of the time
        for path in self._paths(signature, context.codegen()):
            with suppress(Exception):
                stored = path.read_bytes()
                checksum, code = stored[:_CHECKSUM_BYTES], stored[_CHECKSUM_BYTES:]
                if checksum == hashlib.sha256(code).digest():
                    return CompileResult._rebuild(context, *pickle.loads(code))
        _announce()
        return None

    def save_overload(self, signature: Any, result: Any) -> None:
        from numba.core.serialize import dumps

        if result.library.has_dynamic_globals:  # addresses, which hold in this process only
            return
        for path in self._paths(signature, result.codegen):
            with suppress(Exception):
                code = dumps(result._reduce())
                with atomic(path) as scratch:
                    scratch.write_bytes(hashlib.sha256(code).digest() + code)
                if path.parent == self._home:  # other installations share the user's folder
                    for other in path.parent.glob(f"{self._name}-*.compiled"):
                        if self.version not in other.name:
                            other.unlink()
                return

    def _paths(self, signature: Any, codegen: Any) -> Iterator[Path]:
        import numba
        import numpy as np

        target = (signature, codegen.magic_tuple(), sys.version, numba.__version__, np.__version__)
        name = (
            f"{self._name}-{self.version}-{hashlib.sha256(repr(target).encode()).hexdigest()[:16]}.compiled"
        )
        yield self._home / name
        if (folder := cache_folder()) is not None:
            yield folder / "compiled" / name


@cache
def _announce() -> None:
    print("rse-grid: compiling what this run needs, which is then kept on disk.", file=sys.stderr, flush=True)
