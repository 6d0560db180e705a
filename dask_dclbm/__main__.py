"""`python -m dask_dclbm` is the `dclbm` command."""

from dask_dclbm.cli import main

if __name__ == "__main__":
    main(prog_name="dclbm")
