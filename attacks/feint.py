"""A scripted adversary trips a line, closes it after the alarm, and strikes at a generator instead"""

campaign = {"duration_s": 6.0, "network": {"case": "ieee39"}}


def script(adversary):
    yield adversary.wait(1.0)
    adversary.open("most-loaded")
    yield adversary.wait_for_alarm(timeout_s=1.0)
    yield adversary.wait(0.5)
    adversary.close()
    yield adversary.wait(1.0)
    # Push the frequency further the way that it already leans.
    lean_hz = sum(adversary.observe().frequency_deviation_hz.values())
    adversary.inject("largest-generator", amplitude_percent=5 if lean_hz > 0 else -5)
