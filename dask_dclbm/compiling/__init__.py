"""The decorators of all Numba kernels. Import this late: Numba is slow to load.

pipeline.py and kernel_cache.py use private parts of Numba, but only to save compile time. If a
release of Numba removes or changes those parts, kernels are compiled by plain `numba.njit`.
"""

import logging
from collections.abc import Callable
from typing import Any

import numba

_log = logging.getLogger(__name__)

try:
    from dask_dclbm.compiling.pipeline import quick_options
except (ImportError, AttributeError, TypeError):
    _log.debug("This version of Numba does not support the quick compiler.", exc_info=True)

    def quick_options(**options: bool) -> dict[str, Any]:
        return {}


try:
    from dask_dclbm.compiling.kernel_cache import attach_cache
except (ImportError, AttributeError, TypeError):
    _log.info("Compiled kernels cannot be kept with Numba %s.", numba.__version__)

    def attach_cache(dispatcher: Any, function: Callable[..., Any]) -> None:
        pass


def kernel(function: Callable[..., Any]) -> Any:
    """Compile a function at its first call with each set of types, and cache the code on disk.

    It releases the GIL, and divides by zero as NumPy does.
    """
    return _cached(function)


def lean_kernel(function: Callable[..., Any]) -> Any:
    """Make a `kernel` that neither allocates nor returns arrays, and is quicker to compile.

    It must be plain loops, with no inner functions, `with` blocks or `literal_unroll`.
    """
    return _cached(function, _nrt=False)


def inlined(function: Callable[..., Any]) -> Any:
    """Make a helper that only kernels can call. It has the same limits as a `lean_kernel`."""
    return _jit(function, _nrt=False, forceinline=True, no_cpython_wrapper=True)


def _jit(function: Callable[..., Any], **options: bool) -> Any:
    optional = quick_options(no_cfunc_wrapper=True, **options)
    return numba.njit(function, nogil=True, error_model="numpy", **optional)


def _cached(function: Callable[..., Any], **options: bool) -> Any:
    dispatcher = _jit(function, **options)
    attach_cache(dispatcher, function)
    return dispatcher
