import pytest

import rse_grid as rg

LINE = rg.Description(lines=[(16, 17)])


def test_a_script_waits_observes_and_answers_an_alarm(play, grid):
    heard = []

    def script(adversary):
        heard.append((yield adversary.wait_for_alarm(timeout_s=0.25)))
        heard.append(adversary.observe().flow_mw[16, 17])
        adversary.open((17, 16))
        heard.append((yield adversary.wait_for_alarm(timeout_s=5)))
        adversary.close()
        adversary.inject("largest-generator", amplitude_mw=100)
        adversary.spoof([3, 4], amplitude_hz=0.5)
        yield adversary.wait(0.2)
        heard.append(adversary.observe().state["angle_rad:39"])
        adversary.inject(39, amplitude_mw=0)
        adversary.spoof(3, amplitude_hz=0)

    result = play(script=script, believe=lambda t: {"attack": LINE} if t >= 0.4 else {})
    assert heard == [None, grid.flow_mw[grid.lines.index((16, 17))], LINE, pytest.approx(0.2)]
    assert [(e["start_s"], e["lines"], e["actuators"], e["sensors"]) for e in result.summary["episodes"]] == [
        (0.25, [[16, 17]], [], []),
        (0.4, [], [39], [3, 4]),
        (0.6, [], [], [4]),
    ]
    assert result.true_attack["f_hz:4"].iloc[-1] == 0.5


def yields_a_number(adversary):
    yield 1.0


def spins(adversary):
    while True:
        yield adversary.wait(0)


def opens_two_buses(adversary):
    yield adversary.wait(0.5)
    adversary.open(16, 17)


@pytest.mark.parametrize(
    ("script", "message"),
    [
        (lambda adversary: None, "generator function"),
        (lambda: None, "one argument"),
        (lambda adversary: (yield adversary.sleep(1)), r"line \d+, at 0 s: AttributeError"),
        (yields_a_number, "yielded 1.0"),
        (spins, "without letting time pass"),
        (opens_two_buses, r"script, line \d+, at 0.5 s: Give each line as its own pair"),
        (lambda adversary: (yield adversary.wait(-1)), "negative"),
        (lambda adversary: (yield adversary.inject(30, amplitude=1)), "amplitude_mw or amplitude_percent"),
    ],
)
def test_a_faulty_script_is_told_why(play, script, message):
    with pytest.raises(rg.InputError, match=message):
        play(script=script)
