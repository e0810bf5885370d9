"""The recommendation, checked by running the function as its owner would.

The table may round only the function's result, and its directions are random. Whoever follows the
advice runs every operation in that precision, along the axes. So that is run too, and it alone
decides what is promised.
"""

from __future__ import annotations

import functools
from collections.abc import Iterable
from typing import TYPE_CHECKING, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from ..core.precision import Format, narrow, parse_format, round_to, widen
from ..simplex.linear_system import place
from .functions.subject import Subject
from .report.series import Row, best_row, correct_digits, grouped, precision_label, precisions_of
from .settings import SweepSettings

if TYPE_CHECKING:
    from jaxtyping import Float

# Points at which the advice is tried; fewer where the function is costly for its size.
_SETS, _FEWEST_SETS, _MOST_POINTS = 400, 30, 200_000
# The share of them that must reach the promised digits.
_SHARE = 0.9
# Digits by which the table and the check may differ before the output mentions it.
_NOTABLE = 0.5


class Checked(NamedTuple):
    """The best diameter for one method and precision, as the check found it."""

    row: Row
    diameter: float
    digits: float
    # What the same check gives there if only the function's result is rounded.
    digits_rounded_once: float

    @property
    def table_digits(self) -> float:
        return correct_digits(self.row, "error_q90")


def _cost(row: Row) -> tuple[int, int]:
    """Bits, and then evaluations."""
    formats = list(map(parse_format, precisions_of(row)))
    return sum(f.exponent_bits + f.mantissa_bits for f in formats), 1 + (row["method"] != "gsg")


def _rounded(array: np.ndarray, fmt: Format) -> np.ndarray:
    return np.asarray(_round(array, fmt))


_round = jax.jit(round_to, static_argnums=1)


class _Trial:
    """Differences along the axes, at random points around x."""

    def __init__(self, subject: Subject, settings: SweepSettings) -> None:
        self.subject, self.n, x = subject, len(subject.x), subject.x
        self.sizes = np.where(x == 0, 1, np.abs(x))
        self.lengths = self.sizes if settings.scale == "relative" else np.ones(self.n)
        sets = min(settings.sets, max(_FEWEST_SETS, min(_SETS, _MOST_POINTS // self.n**2)))
        rng = np.random.default_rng(settings.seed)
        self.centres = x + settings.spread * self.sizes * rng.uniform(-1, 1, (sets, self.n))
        self.jitter = rng.uniform(-1, 1, (sets, 2 * self.n + 1))
        self.values = functools.cache(self._values)
        self.truth = functools.cache(self._truth)
        self._runner = functools.cache(self._runner_for)
        self._gradient = subject.truth if subject.black_box else jax.jit(subject.truth)

    def _truth(self, points: Format) -> tuple[np.ndarray, np.ndarray]:
        return jax.tree.map(
            np.asarray, self._gradient(_rounded(self.centres, points) / self.subject.units)
        )

    def _runner_for(self, precision: str) -> jax.stages.Wrapped | functools.partial:
        subject, fmt = self.subject, parse_format(precision)
        if subject.black_box:
            return functools.partial(subject.on_host, precision=precision)
        # The hardware's own formats are really run, with XLA's own order of sums.
        function = subject.in_format(fmt if fmt.emulated else None)
        return jax.jit(lambda points: subject.mapped(function, points))

    def _values(
        self, diameter: float, fmt: Format, precision: str
    ) -> tuple[np.ndarray, np.ndarray]:
        """Each axis's two moves, and the values at x and at those."""
        points = np.asarray(_on_axes(self.centres, diameter * self.lengths, fmt))
        with jax.enable_x64(precision != "float32"):
            values = np.asarray(self._runner(precision)(points), float)
        moves = (points[:, 1:] - points[:, :1]).reshape(-1, 2, self.n, self.n).sum(-1)
        return moves, values

    def digits(self, row: Row, diameter: float, every: bool = True) -> float:
        points, function, solve = map(parse_format, precisions_of(row))
        moves, values = self.values(diameter, points, function.name if every else "float64")
        with np.errstate(all="ignore"):
            values = values + self.jitter * (row["noise"] * np.abs(values) + row["abs_noise"])
            centre, ahead, behind = np.split(_rounded(values, function), [1, self.n + 1], axis=1)
            if row["method"] == "gsg":
                slopes = (ahead - centre) / moves[:, 0]
            else:
                slopes = (ahead - behind) / (moves[:, 0] - moves[:, 1])
            truth, truth_error = self.truth(points)
            errors = np.linalg.norm(_rounded(slopes, solve) * self.subject.units - truth, axis=1)
            errors = np.nan_to_num(np.maximum(errors, truth_error), nan=np.inf, posinf=np.inf)
            size = np.nanmedian(np.linalg.norm(truth, axis=1))
            worst = np.quantile(errors, _SHARE, method="higher")
        return correct_digits({"error_median": worst, "gradient_norm_median": size})

    def check(self, rows: list[Row]) -> Checked:
        found = {
            diameter: self.digits(rows[0], diameter) for diameter in {r["diameter"] for r in rows}
        }
        best, row = max(sorted(found), key=found.__getitem__), best_row(rows)
        notable = abs(found[best] - correct_digits(row, "error_q90")) > _NOTABLE
        once = (
            max(self.digits(row, diameter, False) for diameter in found) if notable else found[best]
        )
        return Checked(row, best, found[best], once)


@jax.jit(static_argnums=2)
def _on_axes(
    x: Float[jax.Array, "sets n"], steps: Float[jax.Array, " n"], fmt: Format
) -> jax.Array:
    """The points of a centred stencil, as `estimate` would place them."""
    sides = place(narrow(x[:, None], fmt), narrow(jnp.diag(steps)[None], fmt), None, fmt)
    return widen(jnp.concatenate(sides, axis=1), np.float64)


def _python(subject: Subject, found: Checked, relative: bool) -> str:
    """The line that follows the advice, for a function `f` and an array `x`."""
    points, function, solve = precisions_of(found.row)
    method, fun = found.row["method"], "jsx.blackbox(f)" if subject.black_box else "f"
    sizes = "np.where(x == 0, 1, abs(x))" if np.any(subject.x == 0) else "abs(x)"
    step = f"{found.diameter:g}" + f" * {sizes}" * relative
    if all(parse_format(name).storage.name == name for name in (points, function)):
        if function != points:
            inner = f'lambda y: f(y.astype("{function}"))'
            fun = f"jsx.blackbox({inner})" if subject.black_box else inner
        dtype = f', dtype="{solve}"' * (solve != points)
        return f'jsx.grad({fun}, method="{method}", step={step}{dtype})(x.astype("{points}"))'
    stencil = (
        f'jsx.{"gsg" if method == "gsg" else "gcsg"}(x, {step} * np.eye(len(x)), dtype="{points}")'
    )
    values = "np.array([f(y) for y in np.asarray(s.points, float)])"
    return f's = {stencil}; jsx.solve(s, {values}, dtype="{solve}").gradient'


def _difference(found: Checked) -> list[str]:
    if abs(found.digits - found.table_digits) <= _NOTABLE:
        return []
    why = "its directions, and not the axes"
    if found.row["rounding"] == "once" and found.digits_rounded_once - found.digits > _NOTABLE / 2:
        why = "only the function's result rounded, and the function cancels digits inside"
    return [
        f"    The table has {found.table_digits:.1f} digits for {precision_label(found.row)} with "
        f"{found.row['method']}, where that run gives {found.digits:.1f}: the table has {why}."
    ]


def _rejections(
    choices: Iterable[list[Row]], checked: list[Checked], best: Checked, digits: float
) -> list[str]:
    """A line for each precision with a cheaper choice than the best, and the nearest miss there."""
    run = {id(found.row): found.digits for found in checked}

    def reached(row: Row) -> float:
        return run.get(id(row), correct_digits(row, "error_q90"))

    cheaper = sorted(
        (row for row in map(best_row, choices) if _cost(row) < _cost(best.row)), key=_cost
    )
    lines = []
    for label, rows in grouped(cheaper, precision_label).items():
        row = max(rows, key=reached)
        methods = " with gsg" * all(own["method"] == "gsg" for own in rows)
        where = "when it is run" if id(row) in run else "in the table"
        lines.append(
            f"    Not {label}{methods}: it reaches at most {np.floor(10 * reached(row)) / 10:.1f} "
            f"digits {where}, and {digits:g} are asked for."
        )
    return lines


def _for_problem(
    subject: Subject, trial: _Trial, rows: list[Row], digits: float, relative: bool
) -> list[str]:
    refused = {
        row["function_precision"]: subject.refusal(row["function_precision"]) for row in rows
    }
    notes = [f"    It cannot be run in {name}: {why}." for name, why in refused.items() if why]
    runnable = (row for row in rows if not refused[row["function_precision"]])
    choices = grouped(runnable, lambda row: (precisions_of(row), row["method"] == "gsg")).values()
    promise = {id(own): correct_digits(best_row(own), "error_q90") for own in choices}
    if not promise:
        return ["none of these precisions can be checked; add float64", *notes]
    checked: list[Checked] = []
    hopeful = [own for own in choices if promise[id(own)] >= digits - _NOTABLE]
    for own in sorted(hopeful, key=lambda own: _cost(own[0])) or [
        max(choices, key=lambda own: promise[id(own)])
    ]:
        checked.append(trial.check(own))
        if checked[-1].digits >= digits:
            break
    best = max(checked, key=lambda found: found.digits)
    lead = "use" if best.digits >= digits else "nothing tried is enough; the best is"
    # Choices that the table alone would have made are explained as well.
    notes += [
        line
        for found in checked
        if found is best or found.table_digits >= digits
        for line in _difference(found)
    ]
    notes += _rejections(choices, checked, best, digits) if best.digits >= digits else []
    what = f"{precision_label(best.row)} with {best.row['method']} at diameter {best.diameter:g}"
    promised = np.floor(10 * best.digits) / 10
    return [
        f"{lead} {what} ({promised:.1f} digits)",
        *notes,
        f"    {_python(subject, best, relative)}",
    ]


def advice(
    rows: list[Row],
    subjects: dict[tuple[str, int], Subject],
    settings: SweepSettings,
    digits: float,
) -> str:
    """`digits` is the accuracy that the recommendation must reach. It needs JAX's 64-bit mode."""
    text = [
        f"Recommendation, as the cheapest way to {digits:g} correct digits in 9 sets of 10,",
        "checked along the axes with every operation in that precision (f is the function):",
    ]
    for key, own in grouped(rows, lambda row: (row["function"], row["n"])).items():
        trial = _Trial(subjects[key], settings)
        # Noise comes with the problem, so it is not among the things to choose.
        for noises, group_rows in grouped(
            own, lambda row: (row["noise"], row["abs_noise"])
        ).items():
            named = (
                f", {k} {v:g}" for k, v in zip(("noise", "abs_noise"), noises, strict=True) if v
            )
            first, *rest = _for_problem(
                subjects[key], trial, group_rows, digits, settings.scale == "relative"
            )
            text += [f"  {key[0]}, n = {key[1]}{''.join(named)}: {first}", *rest]
    return "\n".join(text)
