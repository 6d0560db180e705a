"""Keep BLAS and OpenMP from starting threads of their own."""

import sys
from contextlib import AbstractContextManager
from functools import cache
from typing import Any

from threadpoolctl import ThreadpoolController


def one_thread() -> AbstractContextManager[Any]:
    """Run native libraries on one thread.

    Dask already fills the cores, and the order of a library's sums depends on its threads.
    """
    return _controller("sklearn" in sys.modules).limit(limits=1)


@cache
def _controller(with_openmp: bool) -> ThreadpoolController:
    # Finding the loaded libraries is slow, so it is cached. Importing scikit-learn loads OpenMP, so
    # the argument is there to make the cache look again.
    return ThreadpoolController()
