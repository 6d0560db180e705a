"""Kernels compile and give right answers where private parts of Numba are missing or changed."""

import os
import subprocess
import sys

KERNELS = """
import logging
import numpy as np

logging.basicConfig(level=logging.INFO)

from dask_dclbm.compiling import inlined, kernel, lean_kernel
from dask_dclbm.compiling.intrinsics import ITEM, copy, prefetch, word_at

@inlined
def word_after_copy(text, out):
    prefetch(text, 100, ITEM)
    copy(out, 0, text, 1, 8)
    return word_at(out, 0)

@lean_kernel
def second_word(text, out):
    return word_after_copy(text, out)

@kernel
def inverse(number):
    return 1 / number

text, out = np.arange(9, dtype=np.uint8), np.zeros(8, np.uint8)
assert second_word(text, out) == 0x0807060504030201
assert (inverse(4.0), inverse(0.0)) == (0.25, np.inf)
assert second_word.nopython_signatures and inverse.nopython_signatures
for compiled in (*second_word.overloads.values(), *inverse.overloads.values()):
    print(type(compiled.library).__name__)
"""
# Numba has taken its own references to these by now, so only this package misses them.
MISSING = """
import numba
from numba.core import caching, ccallback, codegen

del codegen.JITCodeLibrary, caching.NullCache
"""
CHANGED = """
import numba
from numba.core import codegen, compiler, cpu

class Library(codegen.JITCodeLibrary):
    def __init__(self, codegen, name, new_argument): ...

codegen.JITCodeLibrary = Library
compiler.CompileResult._rebuild = compiler.CompileResult._reduce = lambda: None
for base in cpu.CPUTargetOptions.__mro__:
    for option in {"_nrt", "no_cpython_wrapper", "forceinline"} & set(vars(base)):
        delattr(base, option)
"""
PLAIN = ["JITCodeLibrary", "JITCodeLibrary"]


def run(folder, change=""):
    """Run the kernels after `change`. Return the classes of their libraries, and the log."""
    (folder / "kernels.py").write_text(KERNELS)
    done = subprocess.run(
        [sys.executable, "-c", f"{change}\nimport kernels"],
        env=os.environ | {"NUMBA_CACHE_DIR": str(folder / "cache")},
        cwd=folder,
        capture_output=True,
        text=True,
    )
    assert done.returncode == 0, done.stderr
    return done.stdout.split(), done.stderr


def test_kernels_compile_where_private_parts_are_missing(tmp_path):
    libraries, log = run(tmp_path, MISSING)
    assert libraries == PLAIN
    assert log.count("cannot be kept") == 1


def test_kernels_compile_where_private_parts_have_changed(tmp_path):
    # This also shows when the installed Numba makes the package fall back.
    libraries, log = run(tmp_path)
    assert libraries == ["_LeanLibrary", "_Library"]
    assert "cannot be kept" not in log
    assert len(list(tmp_path.rglob("*.nbc"))) == 2

    libraries, log = run(tmp_path, CHANGED)
    assert libraries == PLAIN
    assert log.count("cannot be kept") == 1
