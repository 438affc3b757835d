import runpy
from pathlib import Path

import pytest

BENCHMARK = Path(__file__).parents[2] / "benchmarks" / "andes_models.py"


@pytest.mark.parametrize(("case", "modes"), [("kundur", 3), ("wecc", 28)])
def test_modes_and_a_trip_agree_with_andes(case, modes):
    found = runpy.run_path(str(BENCHMARK))["compare"](case, duration_s=0.8, repeats=1)
    assert len(found["modes"]) == modes
    assert found["modes"].max() < 0.01
    assert found["error"] < 0.02 * found["swing"]
