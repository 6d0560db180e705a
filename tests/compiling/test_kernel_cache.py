"""The kernels' cache, tried on a copy of the package in processes of their own."""

import os
import shutil
import subprocess
import sys
from pathlib import Path

import pytest

import dask_dclbm

PROBE = """
from dask_dclbm.compiling import lean_kernel
from dask_dclbm.model.kernels import vectors as v

@lean_kernel
def power(x):
    return v.largest(v.exp(v.splat(x, (0, 0, 0, 0))))
"""
COMMAND = """
import click
from dask_dclbm.cli.session import with_console

@click.command()
@with_console
def main(console):
    from dask_dclbm.model.probe import power
    print(power(-20.0) > 0)

main()
"""


@pytest.fixture
def install(tmp_path):
    package = tmp_path / "site" / "dask_dclbm"
    skipped = shutil.ignore_patterns("__pycache__")
    shutil.copytree(Path(dask_dclbm.__file__).parent, package, ignore=skipped)
    (package / "model" / "probe.py").write_text(PROBE)
    (tmp_path / "work").mkdir()
    return package


def run(install, *arguments, **variables):
    """Return the output and the messages of Python, run with a home that cannot exist."""
    inherited = {k: v for k, v in os.environ.items() if not k.startswith(("NUMBA_", "XDG_"))}
    variables = {**inherited, "HOME": os.devnull, "PYTHONPATH": install.parent, **variables}
    done = subprocess.run(
        [sys.executable, *(arguments or ["-c", COMMAND])],
        env=variables,
        cwd=install.parents[1] / "work",
        capture_output=True,
        text=True,
    )
    assert done.returncode == 0, done.stderr
    return done.stdout.strip(), done.stderr


def test_a_kept_cache_serves_until_a_source_of_the_kernel_changes(install, tmp_path):
    kept = {"NUMBA_CACHE_DIR": tmp_path / "cache"}
    answer, said = run(install, **kept)
    assert answer == "True"
    assert said.count("happens once") == 1

    (install / "plots.py").write_text("")
    assert run(install, **kept) == ("True", "")

    vectors = install / "model" / "kernels" / "vectors.py"
    vectors.write_text(vectors.read_text().replace("CUTOFF = -30.0", "CUTOFF = -10.0"))
    assert run(install, **kept)[0] == "False"


def test_numba_prepares_to_compile_only_for_kept_kernels_that_need_its_runtime(install):
    allocating = "\n@kernel\ndef ones(count):\n    return np.ones(count)\n"
    imports = "import numpy as np\nfrom dask_dclbm.compiling import kernel\n"
    (install / "model" / "probe.py").write_text(imports + PROBE + allocating)
    script = """
import sys
from dask_dclbm.model.probe import ones, power
print(power(0.0), "numba.np.arraymath" in sys.modules, ones(3).sum())
"""
    assert run(install, "-c", script)[0] == "1.0 True 3.0"
    assert run(install, "-c", script)[0] == "1.0 False 3.0"


def test_a_damaged_kernel_is_compiled_again(install):
    run(install)
    (saved,) = install.rglob("*.nbc")
    saved.write_bytes(saved.read_bytes()[:-100])
    assert run(install)[0] == "True"
    assert run(install) == ("True", "")


def test_an_install_with_nowhere_to_write_runs(install):
    # A file in the folder's place stops root too, which permissions do not.
    for folder in [path.parent for path in install.rglob("__init__.py")]:
        (folder / "__pycache__").touch()
    _, said = run(install, "-m", "dask_dclbm", "simulate", "--events", "500", "--out", "log.csv")
    assert "Set NUMBA_CACHE_DIR" in said
    assert (install.parents[1] / "work" / "log.csv").stat().st_size
    assert not list(install.parents[1].rglob("*.nbc"))


def test_kernels_in_a_read_only_folder_are_used(install):
    run(install)
    read_only = """
import errno, os, sys

def refuse(event, arguments):
    if event == "open" and arguments[2] & (os.O_WRONLY | os.O_RDWR):
        raise OSError(errno.EROFS, "Read-only file system")

sys.addaudithook(refuse)
"""
    assert run(install, "-B", "-c", read_only + COMMAND) == ("True", "")
