import numpy as np
import pytest
from pypower.api import case14
from scipy.io import savemat

from rse_grid.errors import InputError
from rse_grid.grid.load import load_grid


def as_m_file(case):
    tables = (
        f"mpc.{name} = [\n"
        + "".join(" ".join(map(repr, row)) + ";\n" for row in case[name].tolist())
        + "];\n"
        for name in ("bus", "gen", "branch")
    )
    return f"function mpc = case\nmpc.version = '2';\nmpc.baseMVA = {case['baseMVA']};\n" + "".join(tables)


@pytest.mark.parametrize(
    "name", ["case33bw", "case141", "case16am", "case533mt_hi", "case89pegase", "case4_dist"]
)
def test_awkward_files_agree_with_pypower(name, matpower_data, pypower_error):
    assert pypower_error(matpower_data / f"{name}.m", matpower_data / f"{name}.m") < 1e-6


@pytest.mark.parametrize("seed", range(4))
def test_random_taps_shifts_and_charging_agree_with_pypower(seed, write, pypower_error):
    random, case = np.random.default_rng(seed), case14()
    count = len(case["branch"])
    case["bus"][:, 9] = random.choice([0, 20, 400], 14)
    case["branch"][:, 4] = random.choice([0, 0.03, -0.01], count)
    case["branch"][:, 8] = random.choice([0, 0.97, 1.04], count)
    case["branch"][:, 9] = random.choice([0, 0, 3], count)
    case["branch"][4, 10] = case["gen"][seed + 1, 7] = 0
    case["branch"][-1, 3] *= -0.2
    path = write("case.m", as_m_file(case))
    assert pypower_error(path, path) < 1e-8


def test_base_row_order_and_format_change_nothing(write, tmp_path, assert_same_grid):
    case = case14()
    case["gen"] = np.vstack([case["gen"], case["gen"][0]])
    case["gen"][-1, [1, 8]] = 20, 50
    case["gen"][:, 6] = 0
    case["branch"] = np.vstack([case["branch"], case["branch"][0] * [1, 1, 2, 2, *[1] * 9]])
    before = load_grid(write("case.m", as_m_file(case)))
    case["baseMVA"] *= 7
    case["branch"][:, 2:5] *= [7, 7, 1 / 7]
    savemat(tmp_path / "case.mat", {"mpc": {k: v[::-1] if np.ndim(v) else v for k, v in case.items()}})
    assert_same_grid(load_grid(tmp_path / "case.mat"), before)


def test_comments_and_continuations_are_not_data(write, assert_same_grid):
    text = as_m_file(case14())
    noisy = text.replace("mpc.bus = [\n1.0 ", "mpc.bus = [ % it's [Ω\n% 99 1 0\n1.0, ... more\n")
    noisy += "%{\nmpc.baseMVA = 1;\n%}\nmpc.bus_name = {'50% ]'; 'b'};\n"
    assert_same_grid(
        load_grid(write("b.m", noisy.replace("\n", "\r\n"), "utf-16")), load_grid(write("a.m", text))
    )


@pytest.mark.parametrize(
    ("old", "new", "message"),
    [
        (
            "mpc.gen =",
            "mpc.bus(:, 3) = 2 * mpc.bus(:, 3);\nmpc.gen =",
            r"line 20: only MATLAB .*mpc.bus\(:, 3\)",
        ),
        ("mpc.gen =", "mpc = scale_load(2, mpc);\nmpc.gen =", "scale_load"),
        ("mpc.gen =", "if 1\nmpc.baseMVA = 10;\nend\nmpc.gen =", "if 1"),
        ("];\nmpc.gen", "] * 2;\nmpc.gen", "only MATLAB"),
        ("21.7", "21,7", "row 2 of mpc.bus .* has 14 values"),
        ("21.7", "20+1.7", "not a number"),
        ("21.7", "NaN", "row 2, column 3 of mpc.bus must be finite"),
        ("\n14.0 1.0", "\n13.0 1.0", "bus 13 is listed twice"),
        ("\n14.0 1.0", "\n15.0 1.0", "at bus 14, which is not"),
        ("mpc.gen =", "mpc.gens =", "no mpc.gen"),
        ("];\nmpc.branch = [", "];\nmpc.branch = [[", "never closed"),
    ],
)
def test_what_would_be_misread_is_refused(write, old, new, message):
    with pytest.raises(InputError, match=f"case.m: .*{message}"):
        load_grid(write("case.m", as_m_file(case14()).replace(old, new, 1)))
