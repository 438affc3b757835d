"""Power flows against PYPOWER: the bundled cases, and the case files in the matpower and andes packages.

The reference shares no code with rse-grid's readers. powerio reads each file for PYPOWER; where it can't,
matpowercaseframes does. What powerio leaves out of a PYPOWER case is added here.
ieee68 is solved from the tables in tops.

    python benchmarks/power_flow.py [--max-buses N] [--all]
"""

import argparse
import math
import re
import sys
import time
import warnings
from importlib.metadata import distribution
from pathlib import Path

import numpy as np
import powerio
from matpowercaseframes.reader import parse_file
from pypower.api import ppoption, runpf
from tops.ps_models import ieee68

from rse_grid.errors import InputError
from rse_grid.grid.load import load_grid

TOLERANCE_PU = 1e-6
STARS = 1_000_000
MATPOWER = Path(distribution("matpower").locate_file("matpower/data"))
ANDES = Path(distribution("andes").locate_file("andes/cases"))
BUNDLED = {f"ieee{size}": f"case{size}.m" for size in (9, 14, 39, 57, 118, 300)} | {"ieee30": "case_ieee30.m"}


def reference_case(path):
    try:
        network = powerio.parse(path).value
    except powerio.PowerIOParseError:
        return case_with_quotients(path)
    case = network.to_ppc()
    if path.name == "case141.m":
        convert_case141(case)
    if path.suffix == ".raw":
        add_end_shunts(case, network.branches)
        add_three_windings(case, network.transformers_3w)
    return case


def convert_case141(case):
    """powerio leaves this file in its own units: ohms at 12.47 kV, and kVA at a power factor of 0.85."""
    case["branch"][:, 2:4] *= case["baseMVA"] / 12.47**2
    case["bus"][:, 2:4] = np.outer(case["bus"][:, 2] / 1000, [0.85, math.sqrt(1 - 0.85**2)])


def add_end_shunts(case, branches):
    """to_ppc keeps only a branch's total charging. Put what differs from half of it on the buses."""
    rows = {number: row for row, number in enumerate(case["bus"][:, 0])}
    for branch in branches:
        for end, side in (("from_id", "fr"), ("to_id", "to")) if branch["in_service"] else ():
            extra = np.array([branch[f"g_{side}"], branch[f"b_{side}"] - branch["b"] / 2])
            case["bus"][rows[branch[end]], 4:6] += extra * case["baseMVA"]


def add_three_windings(case, transformers):
    """to_ppc leaves these out. Add each as a star, whose point has a number from STARS up."""
    for star, transformer in enumerate(transformers, start=STARS):
        z12, z23, z31 = (complex(z["r"], z["x"]) for z in transformer["z"])
        legs = (z12 + z31 - z23) / 2, (z12 + z23 - z31) / 2, (z23 + z31 - z12) / 2
        nearest = transformer["windings"][np.argmin(np.abs(legs))]["bus"]
        start = case["bus"][case["bus"][:, 0] == nearest][0, 7:9]
        case["bus"] = np.vstack([case["bus"], [star, 1, 0, 0, 0, 0, 1, *start, 1, 1, 2, 0]])
        for winding, z in zip(transformer["windings"], legs, strict=True):
            x = z.imag if abs(z) > 1e-8 else 1e-8
            row = [
                winding["bus"],
                star,
                z.real,
                x,
                0,
                0,
                0,
                0,
                winding["tap"],
                winding["shift"],
                1,
                -360,
                360,
            ]
            case["branch"] = np.vstack([case["branch"], row])


def case_with_quotients(path):
    """Read a case that has values such as 50/3 and 12/sqrt(3)."""

    def quotient(match):
        return repr(float(match[1]) / (math.sqrt(float(match[2])) if match[2] else float(match[3])))

    text = re.sub(r"([\d.]+)/(?:sqrt\((\d+)\)|(\d+))", quotient, path.read_text(errors="replace"))
    case = {
        name: np.array(parse_file(name, text), dtype=float) for name in ("baseMVA", "bus", "gen", "branch")
    }
    return case | {"baseMVA": case["baseMVA"].item(), "version": "2"}


def tops_case():
    model = ieee68.load()
    loads = {int(row[1]): row[2:] for row in model["loads"][1:]}
    kind = dict.fromkeys(range(1, 16), 2) | {16: 3}
    bus = [[n, kind.get(n, 1), *loads.get(n, (0, 0)), 0, 0, 1, 1, 0, 100, 1, 2, 0] for n in range(1, 69)]
    gen = [[row[1], row[-1], 0, 1e4, -1e4, row[-2], 100, 1, 1e4, 0] for row in model["generators"]["GEN"][1:]]
    branch = [[*row[1:6], 0, 0, 0, 0, 0, 1, -360, 360] for row in model["lines"][1:]]
    branch += [[*row[1:5], 0, 0, 0, 0, 1 / row[5], 0, 1, -360, 360] for row in model["transformers"][1:]]
    tables = {"bus": bus, "gen": gen, "branch": branch}
    return {"baseMVA": 100.0, "version": "2"} | {
        name: np.array(rows, dtype=float) for name, rows in tables.items()
    }


def pypower_voltages(case):
    """The complex voltage of each energised bus by number, or None where PYPOWER doesn't converge."""
    for tolerance in (1e-10, 1e-8, 1e-6):  # rounding bars the tighter ones where an impedance is near zero
        with warnings.catch_warnings(action="ignore"):
            solved, converged = runpf(case, ppoption(VERBOSE=0, OUT_ALL=0, PF_TOL=tolerance))
        if converged:
            rows = (row for row in solved["bus"] if row[1] != 4 and row[0] < STARS)
            return {int(row[0]): row[7] * np.exp(1j * np.radians(row[8])) for row in rows}
    return None


def compare(source, case):
    """Return the largest difference in complex voltage, or the reason that there is none."""
    reference = pypower_voltages(case)
    try:
        grid = load_grid(source)
    except InputError as error:
        reason = str(error).removeprefix(f"{source}: ")
        return f"refused: {reason}" + (" PYPOWER doesn't converge either." if reference is None else "")
    if reference is None:
        return "solved, but PYPOWER doesn't converge"
    numbered = {bus for bus in (*grid.buses, *grid.aliases) if isinstance(bus, int)}
    if numbered != set(reference):
        return math.inf
    return max(abs(grid.voltage_pu[grid.bus_row(bus)] - reference[bus]) for bus in numbered)


def groups(max_buses):
    bundled = [(name, reference_case(MATPOWER / file)) for name, file in BUNDLED.items()]
    yield "bundled", [*bundled, ("ieee68", tops_case())]
    folders = {
        "matpower `.m`": MATPOWER.glob("case*.m"),
        "andes `.m`": ANDES.glob("*/*.m"),
        "andes `.raw`": ANDES.glob("*/*.raw"),
    }
    for title, paths in folders.items():
        cases = ((path, reference_case(path)) for path in sorted(paths))
        yield title, [(path, case) for path, case in cases if len(case["bus"]) <= max_buses]


def main():
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--max-buses", type=int, default=3000)
    parser.add_argument("--all", action="store_true", help="list every case, not just the exceptions")
    options = parser.parse_args()
    print("| Cases | Files | Within 1e-6 p.u. | Largest difference (p.u.) |\n|---|---|---|---|")
    details, wrong = [], 0
    for title, cases in groups(options.max_buses):
        results = {Path(source).name: compare(source, case) for source, case in cases}
        errors = [error for error in results.values() if not isinstance(error, str)]
        agreeing = sum(error <= TOLERANCE_PU for error in errors)
        wrong += len(errors) - agreeing
        print(f"| {title} | {len(cases)} | {agreeing} | {max(errors):.0e} |")
        for name, result in results.items():
            if isinstance(result, str) or result > TOLERANCE_PU or options.all:
                details.append(f"- {name}: {result if isinstance(result, str) else f'{result:.0e} p.u.'}")
    print("", *details, "", "| Network | Time to load (s) |\n|---|---|", sep="\n")
    for name in ("case1354pegase", "case9241pegase"):
        start = time.perf_counter()
        load_grid(name)
        print(f"| {name} | {time.perf_counter() - start:.1f} |")
    return int(wrong > 0)


if __name__ == "__main__":
    sys.exit(main())
