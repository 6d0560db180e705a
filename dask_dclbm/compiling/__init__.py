"""The decorators of all Numba kernels. Import this late: Numba is slow to load."""

from collections.abc import Callable
from typing import Any

import numba

from dask_dclbm.compiling.kernel_cache import KernelCache
from dask_dclbm.compiling.pipeline import QuickCompiler

_OPTIONS = {
    "nogil": True,
    "error_model": "numpy",
    "no_cfunc_wrapper": True,
    "pipeline_class": QuickCompiler,
}


def kernel(function: Callable[..., Any]) -> Any:
    """Compile a function at its first call with each set of types, and keep the result on disk.

    It releases the GIL, and divides by zero as NumPy does.
    """
    return _cached(function)


def lean_kernel(function: Callable[..., Any]) -> Any:
    """Make a `kernel` that neither allocates nor returns arrays, and is quicker to compile.

    It is plain loops: no inner functions, `with` blocks or `literal_unroll`.
    """
    return _cached(function, _nrt=False)


def inlined(function: Callable[..., Any]) -> Any:
    """Make a part of kernels, which Python cannot call. It has a `lean_kernel`'s limits."""
    return numba.njit(function, _nrt=False, forceinline=True, no_cpython_wrapper=True, **_OPTIONS)


def _cached(function: Callable[..., Any], **options: bool) -> Any:
    dispatcher = numba.njit(function, **_OPTIONS, **options)
    if not numba.config.DISABLE_JIT:
        dispatcher._cache = KernelCache(function)
    return dispatcher
