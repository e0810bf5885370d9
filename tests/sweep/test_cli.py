"""`jaxsimplex sweep`: its files, its refusals, many devices, and a kill."""

import csv
import json
import os
import re
import shlex
import shutil
import socket
import subprocess
import sys
import time
from pathlib import Path

import pytest

from jaxsimplex import sweep
from jaxsimplex.sweep import cli

STORED = Path(__file__).parents[1] / "stored" / "sweep-1"
SMALL = shlex.split("--function sines --method gsg --precision FP32 --dim 2 --sets 1001 --seed 3")
SMALL += ["--diameter", "1e-5,1e-4", "1e-3", "1e-2"]
MAIN = "import sys; from jaxsimplex.sweep.cli import main; sys.exit(main())"
# JAX offers no option for the address of its CPU collectives, and would use the host's name.
ON_LOOPBACK = """
import functools, jaxlib._jax as lib
make = functools.partial(lib.make_gloo_tcp_collectives, hostname="127.0.0.1")
lib.make_gloo_tcp_collectives = make
"""
PAUSE_AFTER_TWO_CELLS = """
import time, jaxsimplex.sweep.report.store as store
append = store.Store.append
def pausing(self, row):
    append(self, row)
    time.sleep(600 * (row["diameter"] > 5e-5))
store.Store.append = pausing
"""


def start(*arguments, before="", devices=1):
    flags = f"--xla_force_host_platform_device_count={devices} --xla_backend_optimization_level=0"
    command = [sys.executable, "-c", before + MAIN, "sweep", *SMALL, *map(str, arguments)]
    environment = {k: v for k, v in os.environ.items() if not k.lower().endswith("_proxy")}
    environment |= {"XLA_FLAGS": flags, "JAX_PLATFORMS": "cpu"}
    return subprocess.Popen(command, env=environment, stdout=subprocess.PIPE, text=True)


def finished(*processes):
    try:
        outputs = [process.communicate(timeout=300)[0] for process in processes]
    finally:
        for process in processes:
            process.kill()
    assert not any(process.returncode for process in processes)
    return outputs


def assert_as_stored(folder):
    """The stored sweep ran on one device, in one chunk."""
    for row, stored in zip(sweep.load(folder), sweep.load(STORED), strict=True):
        # The paper's figures rest on the default C, which a later measurement may move.
        for name in (name for name in stored if not re.match("paper|minimal|predicted", name)):
            exact = not isinstance(stored[name], float)
            assert row[name] == (stored[name] if exact else pytest.approx(stored[name], rel=0.025))


@pytest.mark.slow
def test_four_devices_and_uneven_chunks(tmp_path):
    finished(start("--out", tmp_path, "--chunk-size", 300, devices=4))
    assert_as_stored(tmp_path)
    assert json.loads((tmp_path / "settings.json").read_text())["environments"][0]["devices"] == 4


@pytest.mark.slow
def test_four_devices_at_a_size_for_lapack(tmp_path):
    finished(start("--out", tmp_path, "--dim", 18, "--sets", 600, devices=4))
    rows = [row for row in sweep.load(tmp_path) if row["n"] == 18]
    assert len(rows) == 4 and all(row["error_median"] < row["bound_median"] < 10 for row in rows)


@pytest.mark.slow
def test_two_processes_on_loopback(tmp_path):
    with socket.create_server(("127.0.0.1", 0)) as free:
        cluster = ["--coordinator", f"127.0.0.1:{free.getsockname()[1]}", "--processes", 2]
    first, second = finished(
        *(
            start("--out", tmp_path, *cluster, "--process-id", i, before=ON_LOOPBACK, devices=2)
            for i in (0, 1)
        )
    )
    assert "Recommendation" in first and "Recommendation" not in second
    assert_as_stored(tmp_path)


@pytest.mark.slow
def test_a_killed_sweep_carries_on(tmp_path, capsys):
    table = tmp_path / "sweep.csv"
    process = start("--out", tmp_path, before=PAUSE_AFTER_TWO_CELLS)
    try:
        while process.poll() is None and not (
            table.exists() and table.read_text().count("\n") == 3
        ):
            time.sleep(0.1)
        assert cli.main(["sweep", *SMALL, "--out", str(tmp_path)]) == 2
        assert "another sweep is writing" in capsys.readouterr().err
    finally:
        process.kill()
        process.communicate()
    with table.open("a") as file:
        file.write("1,sines,2,2,1.0,0.")
    started = []
    given = json.loads((tmp_path / "settings.json").read_text())["settings"]
    given = {name: value for name, value in given.items() if value != []}
    rows = sweep.run(out=tmp_path, progress=lambda done, _: started.append(done), **given)
    assert started[0] == 2 and rows == sweep.load(tmp_path)
    assert_as_stored(tmp_path)


@pytest.fixture
def stored(tmp_path):
    return shutil.copytree(STORED, tmp_path / "copy")


def test_a_stored_sweep_opens_and_draws(stored, capsys):
    assert cli.main(["sweep", *SMALL, "--out", str(stored)]) == 0
    assert (stored / "sweep.csv").read_bytes() == (STORED / "sweep.csv").read_bytes()
    assert (stored / "sweep.png").read_bytes().startswith(b"\x89PNG")
    *_, recommendation, python = capsys.readouterr().out.splitlines()
    assert "sines, n = 2: " in recommendation and "jsx.grad(f, " in python


def test_without_the_plot_extra(stored, capsys, monkeypatch):
    monkeypatch.setitem(sys.modules, "matplotlib", None)
    assert cli.main(["sweep", *SMALL, "--out", str(stored)]) == 0
    assert "install the plot extra" in capsys.readouterr().out


@pytest.mark.parametrize(
    ("flags", "name", "change", "words"),
    [
        (["--seed", "4"], "sweep.csv", ("", ""), "another seed"),
        ([], "settings.json", ('"format_version": 1', '"format_version": 2'), "version 2"),
        ([], "settings.json", ("[\n   1.68", "[\n   1.78"), "has since changed"),
        ([], "settings.json", ("{", "("), "not as a sweep wrote it"),
        ([], "settings.json", None, "unknown settings"),
        ([], "sweep.csv", (",gsg,", ",gcsg,"), "other cells"),
        ([], "sweep.csv", ("error_q90", "q90"), "no column error_q90"),
        ([], "sweep.csv", (",1001,", ",many,"), "line 2 has 'many' for sets"),
    ],
)
def test_other_results_are_never_touched(stored, capsys, flags, name, change, words):
    if change is None:
        (stored / name).unlink()
    else:
        (stored / name).write_text((stored / name).read_text().replace(*change))
    before = {path: path.read_bytes() for path in stored.iterdir()}
    assert cli.main(["sweep", *SMALL, *flags, "--out", str(stored)]) == 2
    assert words in capsys.readouterr().err
    assert {path: path.read_bytes() for path in stored.iterdir()} == before


@pytest.mark.slow
def test_a_users_file_whose_name_looks_like_a_formula(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    name = "=a,$\\b$.py:f"
    Path(name[:-2]).write_text("def f(x):\n    return x @ x\n")
    flags = shlex.split("--method gsg --precision fp32 --x -1e-1 2 --sets 10 --diameter 0.1")
    assert cli.main(["sweep", "--function", name, *flags]) == 0
    (folder,) = Path("sweep-results").iterdir()
    with (folder / "sweep.csv").open() as file:
        assert next(csv.DictReader(file))["function"] == "'" + name
    assert sweep.load(folder)[0]["function"] == name and (folder / "sweep.png").exists()


@pytest.mark.parametrize(
    ("flags", "words"),
    [
        ("--colour red", "unrecognized"),
        ("--precision float12", "bfloat16"),
        ("--precision e12m60", "exponent bits"),
        ("--sets 1e10", "1,000,000,000"),
        ("--sets many", "whole number"),
        ("--dim 100000", "256"),
        ("--dim 3", "multiple of 2"),
        ("--diameter nan", "diameter"),
        ("--x 1 2 --dim 4", "x must be"),
        ("--function rosenbrok", "one of rosenbrock"),
        ("--function missing.py:f", "could not import"),
        ("--function broken.py:f", "ZeroDivisionError"),
        ("--function mine:absent", "no function named"),
        ("--function mine:vector", "must return one float"),
        ("--function mine:broken", "could not be called"),
        ("--function mine:nothing", "must return one float"),
        ("--function mine:sixth --dim 4", "index 5"),
        ("--function mine:sixth --x 1 2", "--dim 6"),
        ("--function mine:untraceable --rounding every --precision tf32", "cannot be run in tf32"),
        ("--scale log", "relative"),
        ("--function mine:undefined", "not finite"),
        ("--out mine.py", "mine.py"),
        ("--processes 2", "go together"),
    ],
)
def test_a_bad_request_gets_one_line(flags, words, tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    Path("broken.py").write_text("1 / 0\n")
    functions = {"vector": "x", "untraceable": "float(x[0])", "undefined": "(-x[0]) ** 0.5"}
    functions |= {"broken": "x.colour", "nothing": "None", "sixth": "x[0] * x[5]"}
    Path("mine.py").write_text("".join(f"{k} = lambda x: {v}\n" for k, v in functions.items()))
    assert cli.main(["sweep", *flags.split()]) == 2
    (line,) = capsys.readouterr().err.splitlines()
    assert words in line and not Path("sweep-results").exists()
