import copy
import runpy
from importlib.metadata import distribution
from pathlib import Path

import numpy as np
import pandapower as pp
import pytest

ROOT = Path(__file__).parents[2]


@pytest.fixture(scope="session")
def matpower_data():
    return Path(distribution("matpower").locate_file("matpower/data"))


@pytest.fixture(scope="session")
def andes_cases():
    return Path(distribution("andes").locate_file("andes/cases"))


@pytest.fixture(scope="session")
def pypower_error():
    """The largest difference in voltage from PYPOWER, which reads the file through another parser."""
    benchmark = runpy.run_path(str(ROOT / "benchmarks" / "power_flow.py"))
    return lambda source, path: benchmark["compare"](source, benchmark["reference_case"](path))


@pytest.fixture(scope="session")
def _ring():
    net = pp.create_empty_network(name="ring")
    pp.create_buses(net, 4, vn_kv=110, name=[10, 20, 30, 40])
    pp.create_ext_grid(net, 0, vm_pu=1.02)
    pp.create_gen(net, 1, p_mw=40, vm_pu=1.01, sn_mva=80, min_p_mw=10, max_p_mw=70)
    pp.create_loads(net, [2, 3], p_mw=[50, 30], q_mvar=[10, 5])
    pp.create_lines(net, [0, 1, 2, 3], [1, 2, 3, 0], [10, 20, 30, 40], "149-AL1/24-ST1A 110.0")
    return net


@pytest.fixture
def ring(_ring):
    """Buses 10 (external grid), 20 (generator), 30 and 40 (loads) in a ring."""
    return copy.deepcopy(_ring)


@pytest.fixture(scope="session")
def assert_same_grid():
    def check(one, other, tolerance=1e-8):
        assert (one.buses, one.lines, one.generators) == (other.buses, other.lines, other.generators)
        assert (one.aliases, one.frequency_hz) == (other.aliases, other.frequency_hz)
        for a, b in ((one, other), (one.branches, other.branches), (one.machines, other.machines)):
            for name in a.__dataclass_fields__:
                if isinstance(value := getattr(a, name), np.ndarray):
                    np.testing.assert_allclose(value, getattr(b, name), tolerance, tolerance, err_msg=name)

    return check


@pytest.fixture
def write(tmp_path):
    def write_file(name, text, encoding="utf-8"):
        (tmp_path / name).write_bytes(text.encode(encoding))
        return tmp_path / name

    return write_file
