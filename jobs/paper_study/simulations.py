"""The four simulations: Poisson and Bernoulli, with and without degrees, at four densities."""

from itertools import product

import numpy as np

from paper_study.draws import Setting
from paper_study.methods import METHODS
from paper_study.output import COLOURS, add_legend, by_method, panels, replicates

DENSITIES = (0.4, 0.6, 0.8, 1.0)
SCENARIOS = tuple(product(("poisson", "bernoulli"), (True, False)))
_AXES = {
    "row_ari": "Row ARI",
    "column_ari": "Column ARI",
    "seconds": "CPU seconds",
    "mu_error": "Mean absolute error of μ",
}


def cases(quick):
    if quick:
        return [Setting(*scenario, 1.0, 200, 250, n_starts=3) for scenario in SCENARIOS[::3]]
    return [Setting(*scenario, density) for scenario in SCENARIOS for density in DENSITIES]


def report(frame, output):
    """Write the tables and figures of the simulations."""
    output.trials("simulations", frame)
    output.table("ari", _lines(frame, _ari_cells))
    output.table("seconds", _lines(frame, _time_cells))
    output.figure("ari", _figure(frame, ["row_ari", "column_ari"]))
    output.figure("seconds", _figure(frame, ["seconds"]))
    if "mu_error" in frame:
        output.table("mu_error", _lines(frame.dropna(), _mu_cells))
        output.table("lead", _lines(frame, _lead_cells))
        output.figure("mu_error", _figure(frame.dropna(), ["mu_error"]))


def _title(distribution, degrees):
    return f"{distribution.title()}, {'degrees' if degrees else 'no degrees'}"


def _lines(frame, cells):
    groups = frame.groupby(["distribution", "degrees", "density"], sort=False)
    return [
        {"Data": _title(distribution, degrees), "r": density} | cells(trials)
        for (distribution, degrees, density), trials in groups
    ]


def _ari_cells(frame):
    means = {
        METHODS[method]: f"{trials.row_ari.mean():.3f}, {trials.column_ari.mean():.3f}"
        for method, trials in by_method(frame)
    }
    return means | {"Replicates": replicates(frame)}


def _time_cells(frame):
    # A process's first fit also loads libraries, which would distort a mean.
    return {METHODS[method]: f"{one.seconds.median():.2f}" for method, one in by_method(frame)}


def _mu_cells(frame):
    return {METHODS[method]: f"{one.mu_error.mean():.4f}" for method, one in by_method(frame)}


def _lead_cells(frame):
    """Return by how much Algorithm 1 leads on the same draws, with the standard error."""
    aris = {
        method: trials.set_index("replicate")[["row_ari", "column_ari"]]
        for method, trials in by_method(frame)
    }
    cells = {}
    for rival in ("spectral", "profile", "search"):
        if {rival, "algorithm1"} <= aris.keys():
            lead = aris["algorithm1"] - aris[rival]
            sides = zip(lead.mean(), lead.sem(), strict=True)
            cells[METHODS[rival]] = ", ".join(_with_error(*side) for side in sides)
    return cells


def _with_error(mean, error):
    return f"{mean:+.4f}" + (f" ± {error:.4f}" if np.isfinite(error) else "")


def _figure(frame, measures):
    figure, grid = panels(len(measures), len(SCENARIOS), sharex=True, sharey="row")
    for axes, measure in zip(grid, measures, strict=True):
        axes[0].set_ylabel(_AXES[measure])
        for axis, (distribution, degrees) in zip(axes, SCENARIOS, strict=True):
            here = frame[(frame.distribution == distribution) & (frame.degrees == degrees)]
            for number, (method, trials) in enumerate(by_method(here)):
                _plot(axis, trials.groupby("density")[measure], method, 0.012 * (number - 1.5))
            axis.set_xticks(DENSITIES)
    for top, bottom, scenario in zip(grid[0], grid[-1], SCENARIOS, strict=True):
        top.set_title(_title(*scenario), fontsize="medium")
        bottom.set_xlabel("Density factor r")
    add_legend(figure)
    return figure


def _plot(axis, values, method, shift):
    """Draw times as median and quartiles, and all else as mean ± one standard deviation."""
    if values.obj.name == "seconds":
        middle = values.median()
        spread = np.array([middle - values.quantile(0.25), values.quantile(0.75) - middle])
    else:
        middle, spread = values.mean(), values.std(ddof=0)
    style = {"color": COLOURS[method], "label": METHODS[method], "marker": ".", "linewidth": 1}
    axis.errorbar(middle.index + shift, middle, spread, **style)
