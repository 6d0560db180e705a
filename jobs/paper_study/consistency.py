"""Misclassification as the matrix grows, beside the rate of the paper's theorems."""

from paper_study.draws import Setting
from paper_study.methods import METHODS
from paper_study.output import COLOURS, add_legend, by_method, panels, replicates

ROWS = (200, 400, 800, 1600, 3200)
_SIDES = ("row", "column")


def cases(quick):
    """Return growing matrices whose density falls as m^(−1/4), so that degrees still grow."""
    return [
        Setting(distribution, True, round(0.8 * (800 / n_rows) ** 0.25, 3), n_rows, n_rows * 5 // 4)
        for distribution in (("poisson",) if quick else ("poisson", "bernoulli"))
        for n_rows in (ROWS[:2] if quick else ROWS)
    ]


def report(frame, output):
    """Write the table and the figure of the misclassification rates."""
    cells, lines = frame.n_rows * frame.n_columns, frame.n_rows + frame.n_columns
    frame = frame.assign(scale=cells * frame.density / lines)
    output.trials("consistency", frame)
    groups = frame.groupby(["distribution", "n_rows", "n_columns", "density", "scale"], sort=False)
    output.table("consistency", [_line(*case, trials) for case, trials in groups])
    output.figure("consistency", _figure(frame))


def _line(distribution, n_rows, n_columns, density, scale, frame):
    rates = {
        METHODS[method]: ", ".join(f"{one[f'{side}_misclassified'].mean():.2g}" for side in _SIDES)
        for method, one in by_method(frame)
    }
    size = f"{n_rows} × {n_columns}"
    case = {"Data": distribution.title(), "m × n": size, "r": density, "Rate": f"{scale**-0.5:.3f}"}
    return case | rates | {"Replicates": replicates(frame)}


def _figure(frame):
    groups = frame.groupby("distribution", sort=False)
    figure, grid = panels(1, 2 * len(groups), sharey=True)
    cells = [(name, here, side) for name, here in groups for side in _SIDES]
    for axis, (distribution, here, side) in zip(grid[0], cells, strict=True):
        for method, trials in by_method(here):
            rates = trials.groupby("scale")[f"{side}_misclassified"].mean()
            axis.loglog(rates[rates > 0], ".-", color=COLOURS[method], label=METHODS[method])
        # The theorems fix a slope and no constant, so the line starts at the first point.
        bound = rates.iloc[0] * (rates.index / rates.index[0]) ** -0.5
        axis.loglog(rates.index, bound, "--", color="grey", label="Slope of the paper's rate")
        axis.set_title(f"{distribution.title()}, {side}s", fontsize="medium")
        axis.set(xlabel="mnr / (m + n)", xticks=rates.index, xticklabels=rates.index.astype(int))
        axis.minorticks_off()
    grid[0, 0].set_ylabel("Misclassification rate")
    add_legend(figure)
    return figure
