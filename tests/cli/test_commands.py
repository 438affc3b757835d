import json
import subprocess
import sys

import pytest

from rse_grid.cli import main

SUMMARY_KEYS = {
    "hypotheses", "mode_accuracy", "episodes", "alarms", "false_alarms", "state_rmse", "attack_rmse_pu",
    "max_angle_deviation_degree", "max_frequency_deviation_hz", "timing",
}  # fmt: skip
SCRIPT = """
campaign = {"name": "[bold]\\x1b[2J", "duration_s": 0.3, "network": {"case": "ieee9"}}

def script(adversary):
    yield adversary.wait(0.1)
    print("opening")
    adversary.open((4, 5))
"""


@pytest.fixture
def cli(capsys, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    (tmp_path / "plan.py").write_text(SCRIPT)

    def cli(*arguments):
        with pytest.raises(SystemExit) as stopped:
            main(list(arguments))
        return stopped.value.code, *capsys.readouterr()

    return cli


def test_run_prints_one_strict_json_document_and_writes_nothing(cli, tmp_path):
    status, out, err = cli(
        "run", "plan.py", "--json", "--seed", "2", "--strategy", "none", "--network", "ieee14"
    )
    summary = json.loads(out, parse_constant=pytest.fail)
    assert (status, err) == (0, "opening\n")
    assert set(summary) >= SUMMARY_KEYS
    assert (summary["seed"], summary["strategy"], summary["network"]) == (2, "none", "ieee14")
    assert [path.name for path in tmp_path.iterdir()] == ["plan.py"]


def test_run_prints_a_summary_in_which_names_stay_text(cli, tmp_path):
    status, out, _ = cli("run", "plan.py", "--out", "results")
    assert status == 0
    assert out.startswith(r"[bold]\x1b[2J on ieee9")
    assert "0.1 to 0.3 s  line 4-5" in out
    assert (tmp_path / "results" / "summary.json").is_file()


def test_info(cli):
    found = json.loads(cli("info", "ieee14", "--json")[1], parse_constant=pytest.fail)
    last = found["buses"][-1]  # the published solution of the IEEE 14-bus case
    assert (last["id"], round(last["vm_pu"], 3), round(last["va_degree"], 1)) == (14, 1.036, -16.0)
    assert (len(found["branches"]), len(found["machines"])) == (20, 5)
    assert "14 buses, 20 branches, 5 machines" in cli("info", "ieee14")[1]


def test_list(cli):
    status, out, _ = cli("list")
    assert status == 0
    assert all(name in out for name in ("ieee300", "paper-68", "mm-reject"))


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        (["run", "paper-86"], "Did you mean 'paper-68'?"),
        (["run", "."], "this is a folder"),
        (["run", "plan.py", "--network", "ieee39x"], "Did you mean 'ieee39'?"),
        (["run", "plan.py", "--strategy", "reject"], "Did you mean 'mm-reject'?"),
        (["run", "plan.py", "--out", "plan.py"], "can't be written here"),
        (["run", "plan.py", "--seed", "x"], "--seed"),
        (["run", "paper-benchmark", "--network", "ieee9"], "has a [system]"),
        (["info", "missing.raw"], "missing.raw"),
    ],
)
def test_bad_input_exits_with_2_and_a_message(cli, arguments, message):
    status, out, err = cli(*arguments)
    assert (status, out) == (2, "")
    assert message in err


def test_import_help_and_list_load_nothing_heavy():
    code = """
import contextlib, sys
import rse_grid
assert "numpy" not in sys.modules
from rse_grid.cli import main
for arguments in (["--help"], ["run", "--help"], ["list"]):
    with contextlib.suppress(SystemExit):
        main(arguments)
print(sorted({"pandapower", "cvxpy", "matplotlib", "dask", "pandas", "networkx"} & set(sys.modules)))
"""
    done = subprocess.run([sys.executable, "-c", code], capture_output=True, text=True, check=True)
    assert "paper-68" in done.stdout
    assert done.stdout.endswith("[]\n")
