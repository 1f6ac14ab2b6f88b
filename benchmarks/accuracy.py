"""Measure the error against ball arithmetic over the whole domain, for every function of a wedge.

A batch's size decides which formulas it gets, so each row has the largest error of a CPU's three programs.
"""

import argparse
import sys
from pathlib import Path

import jax
import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from scipy import stats

import wedgejax

sys.path.insert(0, str(Path(__file__).parents[1]))
from tests.support import oracle, programs, scoring
from tests.support.scores import MAIN, ROWS, Errors

COLOURS = {"float64": "tab:blue", "float32": "tab:orange"}
FLOOR = 1e-3  # smaller errors are drawn here
PROGRAMS = "small", "large", "huge"
DRAWS = 8  # from each wedge


def ranks_of_draws(dtype: str, each: int) -> np.ndarray:
    """Numbers that are uniform on [0, 1] if the draws have the true law of the time and of the side.

    Upper exits fill the bottom of the interval in order of time, and lower exits the top. A path that is
    still inside at the horizon gets a random place in what is left.
    """
    _, rows, upper_totals, _, _ = scoring.truth(oracle.exit_upper, each)
    survivals = scoring.truth(oracle.survival, each)[2]
    times, sides = wedgejax.sample_exit(jax.random.key(0), *rows.T.astype(dtype), shape=(DRAWS, len(rows)))
    ranks = upper_totals + survivals * np.random.default_rng(0).random(times.shape)
    for (draw, wedge), side in np.ndenumerate(sides):
        if side:
            lines = rows[wedge, :4] if side == 1 else rows[wedge, [2, 3, 0, 1]]
            reached = oracle.solve(oracle.exit_upper, [*lines, float(times[draw, wedge])], gradient=False)[0]
            ranks[draw, wedge] = reached if side == 1 else 1 - reached
    return ranks.ravel()


def in_each_program(row: str, dtype: str, args: argparse.Namespace) -> list[Errors]:
    errors = []
    for program in args.programs:
        with programs.using(program):
            errors.append(ROWS[row](dtype, args.each))
    return errors


def plot(axes: Axes, row: str, each: int, errors: dict[str, list[Errors]]) -> None:
    """Draw the largest error of each wedge against its γ, for a row in `MAIN`."""
    a1, b1, a2, b2, t = scoring.truth(scoring.QUANTITIES[MAIN[row]], each)[1].T[:5]
    gamma = sum(wedgejax.bounds.alpha_beta(a1, b1, a2, b2, t))
    for dtype, colour in COLOURS.items():
        units = np.max([units for units, _ in errors[dtype]], 0)
        axes.loglog(gamma, np.maximum(units, FLOOR), ".", color=colour, markersize=2, label=dtype)
    axes.axhline(FLOOR, color="0.6", zorder=0, label=f"errors of 0 to {FLOOR:g} are drawn on this line")
    axes.set(title=row)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--each", type=int, default=20, help="wedges from each family (%(default)s)")
    parser.add_argument("--programs", nargs="+", choices=programs.SIZES, default=PROGRAMS)
    parser.add_argument("--plot", default="accuracy.png", metavar="FILE")
    args = parser.parse_args()
    jax.config.update("jax_enable_x64", True)

    print("| function | wedges | float64 | its gradient | float32 | its gradient |\n" + "| --- " * 6 + "|")
    table = {}
    for row in ROWS:
        table[row] = {dtype: in_each_program(row, dtype, args) for dtype in COLOURS}
        cells = [row, len(table[row]["float64"][0][0])]
        for errors in table[row].values():
            units, gradient = np.concatenate(errors, 1).max(1)
            cells += [f"{units:.1f}", f"{gradient:.0e}"]
        print("|", " | ".join(map(str, cells)), "|", flush=True)
    for dtype in COLOURS:
        ranks = ranks_of_draws(dtype, args.each)
        test = stats.kstest(ranks, "uniform")
        print(
            f"sample_exit in {dtype}: {len(ranks)} draws, distance {test.statistic:.3f}, p {test.pvalue:.2f}"
        )

    figure = Figure(figsize=(11, 6), layout="constrained")
    all_axes = figure.subplots(2, 3, sharex=True, sharey=True).flat
    for axes, row in zip(all_axes, MAIN, strict=True):
        plot(axes, row, args.each, table[row])
    figure.supxlabel("γ = (width between the lines at the start) × (width at the horizon t) / (4t)")
    figure.supylabel("error, in units of the inputs' rounding")
    figure.legend(handles=figure.axes[0].lines, loc="outside upper center", ncols=3, markerscale=4)
    figure.savefig(args.plot, dpi=90)


if __name__ == "__main__":
    main()
