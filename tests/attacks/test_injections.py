import numpy as np
import pytest

import rse_grid as rg

K = np.arange(400)


def bias(play, signal, **keys):
    attack = {"kind": "sensor", "bus": 16, "signal": signal} | keys
    return play(attack, duration_s=4.0, step_s=0.01).true_attack["va_degree:16"].to_numpy()


@pytest.mark.parametrize(
    ("signal", "expected"),
    [
        ({"shape": "step"}, np.ones(400)),
        ({"shape": "ramp", "rise_s": 2}, np.minimum(K / 200, 1)),
        ({"shape": "sine", "period_s": 0.6 * np.pi, "offset": 0.5}, np.sin(K / 30) + 0.5),
        ({"shape": "sine", "frequency_hz": 2, "phase_degree": 90}, np.cos(np.pi * K / 25)),
        ({"shape": "square", "period_s": 0.14}, np.where(K % 14 < 7, 1, -1)),
        ({"shape": "sawtooth", "period_s": 0.3}, K % 30 / 30),
        (
            {"shape": "piecewise", "points": [[1, 0], [2, 4], [3, -1]]},
            np.interp(K, [100, 200, 300], [0, 4, -1]),
        ),
        ({"shape": "piecewise", "points": [[0, 0], [0.07, 0], [0.07, 1]]}, K >= 7),
        (
            {"shape": "piecewise", "points": [[0, 2], [1.1, 5]], "interpolation": "hold"},
            np.where(K < 110, 2, 5),
        ),
    ],
)
def test_shapes(play, signal, expected):
    assert bias(play, signal | {"amplitude_degree": 3}) == pytest.approx(3 * expected, abs=1e-9)


def test_a_signal_counts_time_from_its_start_or_the_runs(play):
    ramp = {"shape": "ramp", "rise_s": 4, "amplitude_degree": 4}
    assert bias(play, ramp, start_s=1)[[99, 150]] == pytest.approx([0, 0.5])
    assert bias(play, ramp | {"clock": "run"}, start_s=1, stop_s=2)[[99, 150, 200]] == pytest.approx(
        [0, 1.5, 0]
    )


def test_noise_is_independent_at_each_bus(play):
    attack = {"kind": "sensor", "bus": [1, 2], "signal": {"shape": "noise", "amplitude_degree": 2}}
    noise = play(attack, duration_s=200.0).true_attack[["va_degree:1", "va_degree:2"]]
    assert noise.cov().to_numpy() == pytest.approx(4 * np.eye(2), abs=0.4)


@pytest.mark.parametrize(
    "text", ["time_s,value\n0,0\n2,1.5\n", "\ufeffMy run\r\nValue;Time_s\r\n0;0\r\n1,5;2\r\n"]
)
def test_samples_from_a_file(play, tmp_path, text):
    (path := tmp_path / "wave.csv").write_text(text, encoding="utf-8", newline="")
    assert bias(play, {"shape": "samples", "path": str(path), "amplitude_degree": 2})[100] == pytest.approx(
        1.5
    )


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("time_s,mw\n0,1\n", "columns"),
        ("time_s,value\n1,1\n0,1\n", "line 3"),
        ("time_s,value\n0,nan\n", "line 2"),
    ],
)
def test_bad_samples(play, tmp_path, text, message):
    (path := tmp_path / "wave.csv").write_text(text)
    with pytest.raises(rg.InputError, match=rf"attack\[1\].signal: .*wave.csv.*{message}"):
        bias(play, {"shape": "samples", "path": str(path), "amplitude_degree": 2})


def test_actuator_units_and_overlapping_attacks_add_up(play, grid):
    sizes = {"amplitude_mw": 50, "amplitude_pu": 0.25, "amplitude_percent": 10}
    result = play(
        *({"kind": "actuator", "bus": 30, "signal": {"shape": "step", k: v}} for k, v in sizes.items())
    )
    assert result.true_attack["injection_pu:30"].iloc[-1] == pytest.approx(
        0.75 + grid.machines.rating_pu[0] / 10
    )


def test_scaling(play):
    half = {"shape": "scale", "factor": 0.5}
    result = play(
        {"kind": "actuator", "bus": 30, "signal": half},
        {"kind": "sensor", "bus": 2, "signal": half},
        command=lambda t: rg.Command(np.ones(10)),
    )
    assert result.true_attack["injection_pu:30"].iloc[-1] == pytest.approx(-(2.5 + 1) / 2)  # 250 MW scheduled
    assert result.measurements["va_degree:2"].iloc[-1] == pytest.approx(0.45)


def test_one_signal_in_an_actuator_and_a_sensor(play):
    noise = {"shape": "noise", "amplitude_pu": 1}
    result = play(
        {"kind": "actuator", "bus": 30, "shared_sensor": 2, "shared_gain": 3, "signal": noise, "stop_s": 0.8}
    )
    true = result.true_attack
    assert true["va_degree:2"].to_numpy()[:-1] == pytest.approx(3 * true["injection_pu:30"].to_numpy()[1:])
    assert result.modes["true"].iloc[[7, 8]].tolist() == ["actuator 30, sensor 2", "no attack"]


@pytest.mark.parametrize(
    ("keys", "message"),
    [
        ({"kind": "actuator", "bus": 29}, "no actuator at bus 29. Did you mean 30"),
        ({"kind": "actuator", "bus": "largest-generater"}, "Did you mean 'largest-generator'"),
        ({"kind": "actuator", "bus": 30}, "amplitude_degree does not fit an actuator. Use amplitude_mw"),
        ({"kind": "sensor", "bus": 30, "quantity": "frequency"}, "Use amplitude_hz"),
        ({"kind": "sensor", "bus": 30, "quantity": "power"}, "does not report power"),
    ],
)
def test_bad_injections_are_named(play, keys, message):
    with pytest.raises(rg.InputError, match=message):
        play(keys | {"signal": {"shape": "step", "amplitude_degree": 1}})
