"""Where the study's tables and figures go."""

import re

from matplotlib.figure import Figure

from dask_dclbm import files
from paper_study.methods import METHODS

COLOURS = dict(zip(METHODS, ("#0072b2", "#009e73", "#d55e00", "#222222"), strict=True))
_PANEL_INCHES = (3.1, 2.5)


class Output:
    """A folder of tables (Markdown), figures (PNG) and every trial's measurements (CSV)."""

    def __init__(self, folder):
        self.folder = folder
        self._tables = {}

    def table(self, name, lines):
        """Write a list of dictionaries, whose keys are the headings, as a table."""
        headings = list(dict.fromkeys(heading for line in lines for heading in line))
        rows = [headings, ["---"] * len(headings)]
        rows += [[str(line.get(heading, "")) for heading in headings] for line in lines]
        self._tables[name] = "".join(f"| {' | '.join(row)} |\n" for row in rows)
        files.write_atomically(self.folder / "tables" / f"{name}.md", self._tables[name].encode())

    def trials(self, name, frame):
        """Write a line for each trial."""
        content = frame.to_csv(index=False).encode()
        files.write_atomically(self.folder / "tables" / f"{name}.csv", content)

    def figure(self, name, figure):
        (self.folder / "figures").mkdir(parents=True, exist_ok=True)
        figure.savefig(self.folder / "figures" / f"{name}.png", dpi=80)

    def update_page(self, page):
        """Update the tables and figures of a Markdown page.

        Tables go between `<!-- table NAME -->` and `<!-- end -->`. A figure is copied beside the
        page if that links to `figures/NAME.png`.
        """
        marked = re.compile(r"(<!-- table (\w+) -->\n)(.*?)(<!-- end -->)", re.DOTALL)
        text = marked.sub(
            lambda match: match[1] + self._tables.get(match[2], match[3]) + match[4],
            page.read_text(encoding="utf-8"),
        )
        files.write_atomically(page, text.encode())
        for link in re.findall(r"\]\((figures/\w+\.png)\)", text):
            if (self.folder / link).exists():
                files.write_atomically(page.parent / link, (self.folder / link).read_bytes())


def panels(n_rows, n_columns, **sharing):
    """Return a figure and its grid of axes."""
    size = _PANEL_INCHES[0] * n_columns, _PANEL_INCHES[1] * n_rows + 0.4
    figure = Figure(figsize=size, layout="constrained")
    return figure, figure.subplots(n_rows, n_columns, squeeze=False, **sharing)


def add_legend(figure):
    """Put the legend of the first panel under them all."""
    handles, names = figure.axes[0].get_legend_handles_labels()
    figure.legend(handles, names, loc="outside lower center", ncols=len(names), frameon=False)


def replicates(frame):
    """Say how many trials each method has: one number if they are all equal."""
    counts = [str(len(trials)) for _, trials in by_method(frame)]
    return counts[0] if len(set(counts)) == 1 else ", ".join(counts)


def by_method(frame):
    """Yield each method that has trials, in the study's order, with its trials."""
    for method in METHODS:
        if len(trials := frame[frame.method == method]):
            yield method, trials
