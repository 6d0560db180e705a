"""Load a MATLAB variable in a subprocess, because a damaged file can crash SciPy's parser."""

import io
import subprocess
import sys


def convert_to_npz(content: bytes, variable: str) -> io.BytesIO:
    """Return a variable of a .mat file as a sparse .npz file. Raise ValueError if it is damaged."""
    command = [sys.executable, "-P", __file__, variable]
    child = subprocess.run(command, input=content, capture_output=True, check=False)
    if child.returncode != 0:
        said = child.stderr.decode(errors="replace").strip().rpartition("\n")[2]
        raise ValueError(said or "SciPy could not parse it")
    return io.BytesIO(child.stdout)


def _main(variable: str) -> None:
    from scipy import sparse
    from scipy.io import loadmat

    matrix = loadmat(io.BytesIO(sys.stdin.buffer.read()), variable_names=[variable])[variable]
    converted = io.BytesIO()
    sparse.save_npz(converted, sparse.csc_array(matrix), compressed=False)
    sys.stdout.buffer.write(converted.getbuffer())


if __name__ == "__main__":
    _main(sys.argv[1])
