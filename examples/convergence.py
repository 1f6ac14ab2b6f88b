"""The least number of terms N for an error of 1e-16, over log α and log β: the paper's figures beside ours.

The paper's first figure has N for each series, from its bounds R1 and R2. Its second has the lesser of the
two, and N under its rule for choosing. Ours are the same from the bounds in γ = α + β, with the rule that
`wedgejax.survival` follows.
"""

import argparse
import sys
from collections.abc import Sequence
from typing import NamedTuple

import jax
import numpy as np
from jax.typing import ArrayLike

from wedgejax import bounds, series

TOLERANCE = 1e-16
LOGS = np.linspace(-5, 5, 201)
MOST_SHOWN = 12
TITLES = ("Anderson's series", "Alternative series", "The lesser", "By the rule")


class Counts(NamedTuple):
    images: np.ndarray
    sines: np.ndarray
    prefers_sines: np.ndarray

    @property
    def panels(self) -> tuple[np.ndarray, ...]:
        chosen = np.where(self.prefers_sines, self.sines, self.images)
        return self.images, self.sines, np.minimum(self.images, self.sines), chosen


def papers_counts(alpha: ArrayLike, beta: ArrayLike) -> Counts:
    images, sines = (
        np.asarray(bounds.least_terms(bound, alpha, beta, tolerance=TOLERANCE))
        for bound in (bounds.paper_r1, bounds.paper_r2)
    )
    return Counts(images, sines, np.asarray(bounds.paper_prefers_alternative(alpha, beta)))


def our_counts(gamma: np.ndarray) -> Counts:
    images, sines = (
        np.asarray(bounds.least_terms(bound, gamma, tolerance=TOLERANCE))
        for bound in (bounds.image_remainder, bounds.sine_remainder)
    )
    return Counts(images, sines, gamma < bounds.plan("float64").two_rounds_from)


def disagreement() -> float:
    """The largest difference of the two series with our counts, where `survival` changes between them."""
    gamma = 1.01 * bounds.plan("float64").two_rounds_from
    share, start, slope = np.random.default_rng(0).uniform(0.01, 0.99, (3, 1000))
    spread = 4 * share * gamma
    wedges = slope * spread, start, (1 - slope) * spread, 1 - start, 1 / (4 * (1 - share) * gamma)
    counts = our_counts(np.array(gamma))
    images = series.anderson(*wedges, terms=int(counts.images))
    return float(abs(images - series.alternative(*wedges, terms=int(counts.sines))).max())


def plot(rows: dict[str, Counts], file: str) -> None:
    from matplotlib import colormaps
    from matplotlib.colors import BoundaryNorm
    from matplotlib.figure import Figure

    figure = Figure(figsize=(12, 6), layout="constrained")
    grid = figure.subplots(2, 4, sharex=True, sharey=True)
    colours = colormaps["turbo"].resampled(MOST_SHOWN + 2)
    norm = BoundaryNorm(np.arange(MOST_SHOWN + 1) + 0.5, MOST_SHOWN + 1, extend="max")
    for row, (source, counts) in zip(grid, rows.items(), strict=True):
        for axes, title, panel in zip(row, TITLES, counts.panels, strict=True):
            image = axes.pcolormesh(LOGS, LOGS, np.minimum(panel, MOST_SHOWN + 1), cmap=colours, norm=norm)
            axes.set(title=f"{title}, {source}", xlabel="log α", ylabel="log β", aspect="equal")
            axes.label_outer()
        row[-1].contour(LOGS, LOGS, counts.prefers_sines, [0.5], colors="k", linewidths=1)
    figure.colorbar(image, ax=grid, ticks=range(1, MOST_SHOWN + 1), label=f"least N for {TOLERANCE:.0e}")
    figure.savefig(file, dpi=100)
    print(f"Saved {file}")


def main(argv: Sequence[str] | None = None) -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--plot", nargs="?", const="convergence.png", metavar="FILE", help="save a picture")
    args = parser.parse_args(argv)
    jax.config.update("jax_enable_x64", True)

    alpha, beta = np.meshgrid(np.exp(LOGS), np.exp(LOGS))
    paper = papers_counts(alpha, beta)
    ours = our_counts(alpha + beta)
    print(f"The largest N for an error of {TOLERANCE:.0e}, with log α and log β from -5 to 5\n")
    print(f"{'':18}{'paper':>7}{'ours':>7}")
    for title, *panels in zip(TITLES, paper.panels, ours.panels, strict=True):
        print(f"{title:18}" + "".join(f"{panel.max():7.0f}" for panel in panels))
    if args.plot:
        plot({"paper": paper, "ours": ours}, args.plot)

    gap = disagreement()
    print(f"\nWith our counts, the two series differ by at most {gap:.0e} at the crossover.")
    if [panel.max() for panel in paper.panels[2:]] != [6, 8]:
        sys.exit("Check failed: the paper says that 6 terms suffice, and 8 under its rule.")
    if not (ours.panels[-1].max() <= 6 and (ours.panels[2] <= paper.panels[2]).all() and gap < 2e-15):
        sys.exit("Check failed: our term counts are wrong.")
    print("Check passed.")


if __name__ == "__main__":
    main()
