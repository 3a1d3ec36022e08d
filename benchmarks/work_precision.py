"""Plotting time against error, for our curves and a peer's."""

import itertools
from pathlib import Path

import matplotlib.pyplot as plt


def save_plot(name, *, ours, theirs, title, error_label):
    """`ours` and `theirs` map a label to a curve, each of whose rows is an error and a time."""
    figure, axes = plt.subplots(figsize=(6, 4), layout="constrained")
    for (label, curve), style in zip(ours.items(), itertools.cycle(("o-", "s-"))):
        axes.loglog(*curve.T, style, label=label)
    for label, curve in theirs.items():
        axes.loglog(*curve.T, ".--", label=label)
    axes.set(xlabel=error_label, ylabel="warm time (s)", title=title)
    axes.legend()
    Path("output").mkdir(exist_ok=True)
    figure.savefig(f"output/{name}_work_precision.png", dpi=110)
