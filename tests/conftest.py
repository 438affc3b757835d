import os

import pytest

# Small products are slower on several BLAS threads, and the tests already run in parallel.
os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")


@pytest.fixture(scope="session", autouse=True)
def private_cache(tmp_path_factory):
    os.environ["RSE_GRID_CACHE"] = str(tmp_path_factory.mktemp("cache"))
