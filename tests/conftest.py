import os
from pathlib import Path

import pytest

# Small products are slower on several BLAS threads, and the tests already run in parallel.
os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")


def pytest_sessionstart(session):
    """ANDES writes its numerical code on first use, which two test processes must not do at once."""
    if not hasattr(session.config, "workerinput") and not (Path.home() / ".andes" / "pycode").exists():
        from rse_grid.cosim.andes_case import generate_code

        generate_code()


@pytest.fixture(scope="session", autouse=True)
def private_cache(tmp_path_factory):
    os.environ["RSE_GRID_CACHE"] = str(tmp_path_factory.mktemp("cache"))
