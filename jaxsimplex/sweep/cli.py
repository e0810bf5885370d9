"""The `jaxsimplex` command."""

from __future__ import annotations

import argparse
import contextlib
import dataclasses
import gc
import importlib.util
import re
import sys
import warnings
from collections.abc import Callable, Iterator, Sequence
from pathlib import Path
from typing import Any, NoReturn

import jax
from tqdm import tqdm

from ..core.backend import numpy_rules
from ..linalg.dispatch import describe
from ..version import __version__
from . import SweepError, SweepWarning, settings
from .advice import advice
from .functions.loading import one_line
from .functions.problems import PROBLEMS
from .report import store
from .report.series import Row
from .report.table import table
from .runner import sweep

# Tracing makes many long-lived objects. At Python's default of 700, collecting takes a second.
_OBJECTS_BETWEEN_COLLECTIONS = 50_000
_HELP = {
    "function": f"module:name, file.py:name, or one of {', '.join(PROBLEMS)}",
    "method": "gsg, gcsg or gacsg",
    "precision": "float64, float32, bfloat16, float16, tf32, float8_e4m3fn and the like, "
    "or widths such as e4m3 "
    f"(default: {' '.join(settings.DEFAULT_PRECISIONS)}; float64 beside any of the next three)",
    "points_precision": "of the sample points alone",
    "function_precision": "of the function alone",
    "solve_precision": "of the solve alone",
    "diameter": "of the sets (default: a ladder that suits each precision)",
    "dim": f"n, up to {settings.MOST_VARIABLES} (default: 4, or what the function or --x fixes)",
    "directions": f"p, up to {settings.MOST_DIRECTIONS} (default: n)",
    "condition": "the condition number of the directions, or 'gaussian'",
    "stretch": "the GACSG's k",
    "angle": "the GACSG's rotation, in radians",
    "noise": "uniform noise on the values, relative to their size",
    "abs_noise": "uniform noise on the values, absolute",
    "x": "the point that the sets lie around (default: a built-in's starting point, or ones)",
    "spread": "how far each set's x strays from it, relative to each entry",
    "rounding": "once: the value is rounded from float64; every: each operation is rounded",
    "solver": "svd or qr",
    "sets": f"in each cell, up to {settings.MOST_SETS:,}",
    "seed": "of the sets",
    "scale": "absolute, or relative: diameters in units of each entry of x",
}


class _Parser(argparse.ArgumentParser):
    def __init__(self, **options: Any) -> None:
        super().__init__(allow_abbrev=False, **options)
        # Or argparse would take -1e-3 for a flag.
        self._negative_number_matcher = re.compile(r"-\.?\d")

    def error(self, message: str) -> NoReturn:
        raise SweepError(f"{message} (see {self.prog} --help)")


def _parser() -> argparse.ArgumentParser:
    parser = _Parser(prog="jaxsimplex", description="Simplex gradients in JAX.")
    parser.add_argument("--version", action="version", version=f"jaxsimplex {__version__}")
    about = "find the precision and the diameter that a function can afford"
    commands = parser.add_subparsers(dest="command", required=True)
    sweep = commands.add_parser("sweep", help=about, description=about.capitalize() + ".")
    axes = sweep.add_argument_group("settings", "Those shown with [V ...] take several values.")
    for field in dataclasses.fields(settings.SweepSettings):
        default = " ".join(map(str, settings.listed(field.default)))
        text = _HELP[field.name] + f" (default: {default})" * bool(default)
        several: dict[str, Any] = (
            {"nargs": "+", "action": "extend"} if isinstance(field.default, tuple) else {}
        )
        axes.add_argument("--" + field.name.replace("_", "-"), metavar="V", help=text, **several)
    sweep.add_argument(
        "--out", metavar="DIR", help="for the results (default: a folder in sweep-results)"
    )
    sweep.add_argument(
        "--digits", metavar="D", default=3, help="that the recommendation must reach (default: 3)"
    )
    sweep.add_argument("--chunk-size", metavar="SETS", help="at a time, over all devices")
    sweep.add_argument(
        "--implementation", metavar="V", help="native or xla (default: the best at hand)"
    )
    cluster = sweep.add_argument_group(
        "several processes", "Give each the same settings, and all three of these."
    )
    cluster.add_argument("--coordinator", metavar="HOST:PORT", help="where process 0 listens")
    cluster.add_argument("--processes", metavar="N", help="how many there are")
    cluster.add_argument("--process-id", metavar="I", help="this one's number, from 0")
    return parser


def _join_cluster(coordinator: str | None, processes: str | None, process_id: str | None) -> None:
    if coordinator is None and processes is None and process_id is None:
        return
    if coordinator is None or processes is None or process_id is None:
        raise SweepError("--coordinator, --processes and --process-id go together")
    if not re.fullmatch(r".+:\d{1,5}", coordinator):
        raise SweepError(f"--coordinator must be HOST:PORT, got {coordinator!r}")
    count = settings.number(1, 2**16, whole=True)(processes, "--processes")
    own = settings.number(0, count - 1, whole=True)(process_id, "--process-id")
    # Left to itself JAX would listen on every interface, and look for a cloud's metadata server.
    jax.distributed.initialize(
        coordinator,
        count,
        own,
        coordinator_bind_address=coordinator,
        cluster_detection_method="deactivate",
    )


@contextlib.contextmanager
def _progress_bar(wanted: bool) -> Iterator[Callable[[float, int], None]]:
    """It is shown only on a terminal."""
    shape = "{l_bar}{bar}| {n:.0f}/{total} cells, {elapsed}"
    with tqdm(total=0, bar_format=shape, leave=False, disable=None if wanted else True) as bar:

        def show(done: float, total: int) -> None:
            bar.total = total
            bar.update(done - bar.n)

        yield show


def _picture(rows: list[Row], folder: Path) -> str:
    if importlib.util.find_spec("matplotlib") is None:
        return f"For {store.PICTURE}, install the plot extra (pip install matplotlib) and rerun."
    from .report import plot

    with store.writing(folder / store.PICTURE):
        left_out = plot.draw(rows, folder / store.PICTURE)
    return f"Picture: {folder / store.PICTURE}" + f" (without the last {left_out} panels)" * bool(
        left_out
    )


def _sweep(options: argparse.Namespace) -> None:
    given = {name: getattr(options, name) for name in _HELP}
    for name, value in given.items():
        if isinstance(value, list) and name != "function":
            given[name] = [part for item in value for part in item.split(",") if part]
    checked = settings.read_settings(given)
    digits = settings.number(0, 16)(options.digits, "digits")
    folder = Path(options.out).expanduser() if options.out else store.default_folder(checked)
    _join_cluster(options.coordinator, options.processes, options.process_id)
    first = jax.process_index() == 0
    with warnings.catch_warnings(), _progress_bar(first) as progress:
        warnings.simplefilter("always", SweepWarning)
        warnings.showwarning = lambda message, *_, **__: tqdm.write(
            f"warning: {message}", sys.stderr
        )
        swept = sweep(given, folder, options.chunk_size, progress, options.implementation)
    if first:
        print(f"Solver: {describe(options.implementation)}")
        print(f"Results: {folder / store.TABLE}\n{_picture(swept.rows, folder)}\n")
        print(
            table(swept.rows, swept.subjects, checked.scale == "relative"), end="\n\n", flush=True
        )
        with jax.enable_x64(True), numpy_rules():
            print(advice(swept.rows, swept.subjects, checked, digits))


@contextlib.contextmanager
def _collecting_seldom() -> Iterator[None]:
    before = gc.get_threshold()
    gc.set_threshold(_OBJECTS_BETWEEN_COLLECTIONS)
    try:
        yield
    finally:
        gc.set_threshold(*before)


def main(arguments: Sequence[str] | None = None) -> int:
    try:
        with _collecting_seldom():
            _sweep(_parser().parse_args(arguments))
    except (SweepError, OSError) as error:
        print(f"jaxsimplex: {error}", file=sys.stderr)
        return 2
    except Exception as error:  # the function's own, at some point or in some precision
        print(
            f"jaxsimplex: the sweep failed with {one_line(error)}; jsx.sweep.run shows where",
            file=sys.stderr,
        )
        return 2
    except KeyboardInterrupt:
        print("\njaxsimplex: stopped; the same command carries on from here", file=sys.stderr)
        return 130
    return 0
