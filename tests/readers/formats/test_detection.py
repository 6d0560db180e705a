import sys
from types import SimpleNamespace

import pytest

from dask_dclbm.errors import InputError
from dask_dclbm.options.file_formats import FILE_FORMATS, FileFormat


@pytest.mark.parametrize(
    ("traits", "name", "content"),
    [
        ({"magic": b"NEW\\x01"}, "log", b"NEW\x01"),
        ({"magic": b"NEW\\x01", "suffixes": ("new",)}, "log.new", b"\0\0old"),
        ({"suffixes": ("new",)}, "log.new.1", "a,b\n"),
        ({}, "log.csv", "new,b\n"),
    ],
)
def test_a_new_format_needs_only_a_module_and_a_line(read_text, monkeypatch, traits, name, content):
    def inspect(*arguments):
        raise InputError("the new format was chosen")

    module = SimpleNamespace(inspect=inspect, recognises=lambda start: b"new" in start.text)
    monkeypatch.setitem(sys.modules, "dask_dclbm.readers.formats.new", module)
    monkeypatch.setitem(FILE_FORMATS, "new", FileFormat("new", **traits))
    with pytest.raises(InputError, match="the new format was chosen"):
        read_text(content, name)
    assert read_text("user,item\nana,tea\n").cells == {("ana", "tea"): 1}
