"""The `dclbm` command as a process of its own, which `python -m dask_dclbm` also starts."""

import gc

# Importing the libraries makes a million objects, none of them garbage. At Python's own threshold
# the collector searches them over and over, which takes a fifth of a short command's time.
_ALLOCATIONS_PER_COLLECTION = 100_000


def main() -> None:
    """Run the command line, and exit."""
    gc.set_threshold(_ALLOCATIONS_PER_COLLECTION)
    from dask_dclbm import cli

    try:
        cli.main(prog_name="dclbm")
    finally:
        gc.freeze()  # Or they would all be searched several times more on the way out.


if __name__ == "__main__":
    main()
