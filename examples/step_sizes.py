"""The error of a difference against its step, for a function that is printed to six digits."""

import sys

import numpy as np
from matplotlib.figure import Figure

import jaxsimplex as jsx


def simulator(t):
    return float(f"{np.exp(t):.6g}")


def main(picture="steps.png"):
    steps, truth = np.geomspace(1e-7, 1, 80), np.exp(1.0)
    forward = [abs((simulator(1 + h) - simulator(1)) / h - truth) for h in steps]
    centred = [abs((simulator(1 + h) - simulator(1 - h)) / (2 * h) - truth) for h in steps]
    found = jsx.estimate(jsx.blackbox(simulator), 1.0)
    ours = abs(float(found.gradient) - truth)

    figure = Figure((6, 3.2), layout="constrained")
    axes = figure.subplots()
    axes.loglog(steps, forward, color="#0072B2", label="one step forward")
    axes.loglog(steps, centred, color="#D55E00", label="one step each way")
    axes.axhline(found.error, color="k", linestyle=":", label="jsx.estimate: its stated error")
    axes.axhline(ours, color="k", label="jsx.estimate: its true error")
    axes.set(xlabel="step", ylabel="error of the slope")
    axes.legend(loc="lower left", fontsize=8, framealpha=1)
    figure.savefig(picture, dpi=110)
    return ours, float(found.error)


if __name__ == "__main__":
    main(*sys.argv[1:])
