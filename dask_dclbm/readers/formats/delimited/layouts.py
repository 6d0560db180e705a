"""The entry to delimited text, which holds either a table or adjacency lists."""

from dataclasses import replace
from functools import cache, partial

from dask_dclbm.readers.fields.request import Request
from dask_dclbm.readers.formats.base.text import Opening
from dask_dclbm.readers.formats.delimited.adjacency import inspect_adjacency, suits_lists
from dask_dclbm.readers.formats.delimited.reading import DelimitedReader, inspect_delimited


def recognises(opening: Opening) -> bool:
    """Accept any text that no other format has recognised."""
    return True


def inspect(opening: Opening, request: Request) -> DelimitedReader | None:
    """Return the reader of a delimited file, or None if it has no line of events yet."""
    if request.options.layout == "lists":
        return inspect_adjacency(opening, request)
    suits = cache(partial(suits_lists, opening, request))
    return inspect_delimited(opening, replace(request, suits_lists=suits))
