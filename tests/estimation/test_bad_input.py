import numpy as np
import pytest

import rse_grid as rg

GOOD = {"A": 0.5 * np.eye(2), "B": [[1], [0]], "C": np.eye(2), "Q": np.eye(2), "R": np.eye(2)}


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"A": [[1, 2, 3], [4, 5, 6]]}, r"A has shape \(2, 3\).*square"),
        ({"A": [[1, 2], [3]]}, "A must hold real numbers"),
        ({"A": 1j * np.eye(2)}, "A must hold real numbers"),
        ({"C": [[1, np.nan], [0, 1]]}, r"C\[0, 1\] is NaN"),
        ({"B": [1, 0]}, r"B has shape \(2,\), and must have shape \(2, m\)"),
        ({"D": np.zeros((2, 2))}, r"D has shape \(2, 2\), and must have shape \(2, 1\)"),
        ({"G": [[1], [0]], "H": np.eye(2)}, "H has shape"),
        ({"Q": [[1, 0.5], [0, 1]]}, "Q .* symmetric"),
        ({"Q": [[1, 0], [0, -1e-12]]}, "Q .* positive semidefinite"),
        ({"R": [[1, 1], [1, 1]]}, "R .* positive definite"),
        ({"R": [[1, 0], [0, 0]]}, "R .* positive definite"),
        ({"state_offset": [0, np.inf]}, r"state_offset\[1\] is infinite"),
    ],
)
def test_a_bad_matrix_is_named(change, message):
    with pytest.raises(rg.InputError, match=message):
        rg.LinearMode(**GOOD | change)


def test_a_mode_keeps_read_only_copies():
    A = 0.5 * np.eye(2)
    mode = rg.LinearMode(**GOOD | {"A": A})
    A[0, 0] = 9
    assert mode.A[0, 0] == 0.5
    with pytest.raises(ValueError, match="read-only"):
        mode.A[0, 0] = 9


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"y": [[0, 0], [0, np.nan], [0, 0]]}, r"y\[1, 1\] is NaN"),
        ({"y": np.zeros((2, 3))}, r"y has shape \(2, 3\), and must have shape \(K, 2\)"),
        ({"y": np.zeros((0, 2))}, "y has no rows"),
        ({"u": np.zeros((2, 1))}, r"u has shape \(2, 1\), and must have shape \(3, 1\)"),
        ({"u": None}, "u is None"),
        ({"x0": [0]}, "x0 has shape"),
        ({"P0": -np.eye(2)}, "P0 .* semidefinite"),
        ({"gains": "stedy"}, "Did you mean 'steady'"),
        ({"probability_floor": 0}, "floor"),
        ({"modes": []}, "at least one"),
        ({"modes": [rg.LinearMode(**GOOD), rg.LinearMode(**GOOD | {"B": None})]}, r"modes\[1\] has 0 known"),
    ],
)
def test_a_bad_argument_is_named(change, message):
    arguments = {"modes": [rg.LinearMode(**GOOD)], "u": np.zeros((3, 1)), "y": np.zeros((3, 2))}
    with pytest.raises(rg.InputError, match=message):
        rg.estimate(**arguments | change)


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"A": [[0.1, 1], [0, 1.2]], "H": np.eye(2)}, r"not strongly detectable.*\(1\.2\)"),
        ({"A": np.eye(2), "H": [[1], [0]]}, r"not strongly detectable.*\(1\)"),
        ({"H": np.ones((2, 3))}, "3 unknown inputs and only 2 outputs"),
        ({"H": np.ones((2, 2))}, "only 1 of its 2"),
        ({"A": [[0.5, 1], [0, 0.5]], "C": [[1, 0], [2, 0]], "G": [[0], [1]]}, "fails the rank condition"),
    ],
)
def test_a_mode_that_the_filter_cannot_run_on_is_refused_with_the_reason(change, message):
    modes = [rg.LinearMode(**GOOD), rg.LinearMode(**GOOD | change, name="second")]
    with pytest.raises(rg.InputError, match=f"hypothesis 'second' .*{message}"):
        rg.estimate(modes, np.zeros((3, 1)), np.zeros((3, 2)))
