"""The `dclbm` command. Its modules import the layers below late, so that `--help` is instant."""

import click

from dask_dclbm.cli.fitting import demo, fit, run
from dask_dclbm.cli.inspecting import info, verify
from dask_dclbm.cli.results import cut, explain, predict, recommend, report
from dask_dclbm.cli.stores import export, forget, ingest, simulate
from dask_dclbm.version import __version__

_EPILOG = """\b
Examples:
  dclbm demo
  dclbm fit events.csv --out result
  dclbm ingest 'logs/*.csv.gz' --store events.zarr
  dclbm run job.toml

\b
Shell completion (zsh_source for zsh, fish_source for fish):
  eval "$(_DCLBM_COMPLETE=bash_source dclbm)"

Exit status: 0 done, 2 bad input or usage, 3 a run held back, 1 anything else.
"""


@click.group(
    commands=[
        *(fit, ingest, run, predict, recommend, explain, cut, report),
        *(export, forget, info, verify, simulate, demo),
    ],
    context_settings={"help_option_names": ["-h", "--help"], "max_content_width": 100},
    epilog=_EPILOG,
)
@click.version_option(__version__, prog_name="dclbm")
def main() -> None:
    """Co-cluster interaction logs: find groups of users, and the groups of items they favour."""
