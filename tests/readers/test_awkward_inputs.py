import json
from pathlib import Path

import pytest

from dask_dclbm.errors import InputError

INPUTS = Path(__file__).parent / "inputs"
CASES = json.loads((INPUTS / "expected.json").read_text(encoding="utf-8"))


@pytest.mark.parametrize("name", [name for name in CASES if "cells" in CASES[name]])
def test_an_awkward_file_gives_its_cells(read, name):
    case = CASES[name]
    flags = case.get("flags", [])
    options = {flag[2:]: value for flag, value in zip(flags[::2], flags[1::2], strict=True)}
    outcome = read(INPUTS / name, **options)
    assert outcome.cells == {(row, column): weight for row, column, weight in case["cells"]}
    assert all(word in outcome.said for word in case.get("says", []))


@pytest.mark.parametrize("name", [name for name in CASES if "error" in CASES[name]])
def test_a_bad_file_is_refused_with_its_cause(read, name):
    with pytest.raises(InputError) as caught:
        read(INPUTS / name)
    assert all(word in str(caught.value) for word in CASES[name]["error"])
