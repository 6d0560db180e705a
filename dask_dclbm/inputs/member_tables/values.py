"""From the text in a table's fields to features: categories, the elements of lists, and bins."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import replace
from itertools import pairwise

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from dask_dclbm.readers import arrays
from dask_dclbm.readers.fields import names
from dask_dclbm.readers.fields.records import LIST_MARK
from dask_dclbm.vocabulary import Attribute

# All attributes together keep about this many values, the commonest of each.
_MOST_VALUES = 2**13
# A value is kept if this many members have it. In a table of few lines, two are enough.
_LEAST_MEMBERS, _FEW_LINES = 3, 200
# A field is left out unless this share of the members that have a value have one that is kept.
_LEAST_COVERED = 0.2
# Numbers are binned if they have more distinct values than this, and are this share of a field.
_MOST_UNBINNED, _LEAST_NUMBERS, _BINS = 12, 0.9, 8
# A number with a leading zero is a code.
_NUMBER, _DATE = r"^[-+]?((0|[1-9]\d*)(\.\d*)?|\.\d+)([eE][-+]?\d{1,2})?$", r"^\d{4}-\d\d-\d\d"
_UNITS = " $€£¥%"
# Text is a list if this share of it has a separator, and dividing it there gives fewer values.
_SEPARATORS, _LEAST_LISTS = "|;,", 0.1


def learn_attributes(
    fields: Mapping[str, pa.Array],
) -> tuple[tuple[Attribute, ...], dict[str, str]]:
    """Return the attributes that a sample of lines shows, and why each other field is left out."""
    found = {name: _learn(name, texts, _MOST_VALUES) for name, texts in fields.items()}
    attributes = [one for one in found.values() if isinstance(one, Attribute)]
    most, lengths = _MOST_VALUES, np.array([len(one.values) for one in attributes])
    while np.minimum(lengths, most).sum() > _MOST_VALUES and most > _MOST_UNBINNED:
        most = most * 9 // 10
    kept = tuple(replace(one, values=one.values[:most]) for one in attributes)
    return kept, {name: reason for name, reason in found.items() if isinstance(reason, str)}


def encode(attribute: Attribute, texts: pa.Array) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Return the line, the number and the amount of each value. Of m on a line, each is 1/√m."""
    count = len(attribute.values) + 1
    if attribute.edges:
        numbers = _numbers(texts, attribute.is_date)
        lines = np.flatnonzero(~np.isnan(numbers))
        codes = np.searchsorted(attribute.edges, numbers[lines], side="right")
    else:
        lines, values = _elements(texts, attribute.separator)
        places = pc.index_in(values, pa.array(attribute.values, pa.string()))
        codes = arrays.to_numpy(places, np.int64, missing=count - 1)
    if (np.diff(lines) == 0).any():
        lines, codes = np.divmod(np.unique(lines * count + codes), count)
    return lines, codes, (np.bincount(lines)[lines] ** -0.5).astype(np.float32)


def _learn(name: str, texts: pa.Array, most: int) -> Attribute | str:
    """Return a field as an attribute, or the reason why it cannot help."""
    filled = texts.filter(pc.not_equal(texts, ""))
    if not len(filled):
        return "it has no plain values"
    if not names.is_id(name) and (binned := _binned(name, filled)):
        return binned
    separator = _separator(filled)
    lines, values = _elements(filled, separator)
    counts = (
        pa.table({"value": values})
        .group_by("value", use_threads=False)
        .aggregate([([], "count_all")])
    )
    counts = counts.sort_by([("count_all", "descending"), ("value", "ascending")])
    least = _LEAST_MEMBERS - (len(texts) < _FEW_LINES)
    common = counts.filter(pc.field("count_all") >= least)["value"][:most].combine_chunks()
    is_common = arrays.to_numpy(pc.is_in(values, common), bool)
    if len(np.unique(lines[is_common])) < _LEAST_COVERED * len(filled):
        return "few members share a value, as in free text"
    if len(counts) < 2:
        return "all its values are the same"
    return Attribute(name, tuple(common.to_pylist()), separator)


def _separator(texts: pa.Array) -> str | None:
    n_whole = len(pc.unique(texts))
    if pc.mean(pc.match_substring_regex(texts, r"^(\[.*\]|\{.*\})$")).as_py() > 0.5:
        return ","  # A list as Python, JSON or PostgreSQL writes it.
    if np.isfinite(_numbers(texts, as_dates=False)).mean() >= _LEAST_NUMBERS:
        return None  # Any commas are part of the numbers.
    for mark in _SEPARATORS:
        is_usual = pc.mean(pc.match_substring(texts, mark)).as_py() >= _LEAST_LISTS
        if is_usual and len(pc.unique(_elements(texts, mark)[1])) < n_whole:
            return mark
    return None


def _elements(texts: pa.Array, separator: str | None) -> tuple[np.ndarray, pa.Array]:
    """Return the line and the text of each value that is not empty."""
    if separator:
        texts = pc.replace_substring(texts, separator, LIST_MARK)
    lists = pc.split_pattern(texts, LIST_MARK)
    values = pc.list_flatten(lists)
    if separator:
        values = pc.utf8_trim(values, " []{}'\"" if separator == "," else " ")
    is_filled = pc.not_equal(values, "")
    lines = arrays.to_numpy(pc.list_parent_indices(lists).filter(is_filled), np.int64)
    return lines, values.filter(is_filled)


def _numbers(texts: pa.Array, as_dates: bool) -> np.ndarray:
    """Return each text as a number, or as days since 1970; NaN where it is neither."""
    if not as_dates:
        texts = pc.utf8_trim(texts, _UNITS)
        grouped = pc.match_substring_regex(texts, r"^-?[1-9]\d{0,2}(,\d{3})+(\.\d+)?$")
        texts = pc.if_else(grouped, *(pc.replace_substring(texts, ",", mark) for mark in ("", ".")))
    pattern, nothing = _DATE if as_dates else _NUMBER, pa.scalar(None, texts.type)
    texts = pc.if_else(pc.match_substring_regex(texts, pattern), texts, nothing)
    if not as_dates:
        return arrays.to_numpy(texts.cast(pa.float64()), np.float64, np.nan)
    days = pc.strptime(pc.utf8_slice_codeunits(texts, 0, 10), "%Y-%m-%d", "s", error_is_null=True)
    return arrays.to_numpy(days.cast(pa.int64()), np.float64, np.nan) // 86_400


def _binned(name: str, texts: pa.Array) -> Attribute | None:
    """Return bins of about equally many members, if the field holds many numbers or dates."""
    for is_date in (False, True):
        numbers = _numbers(texts, is_date)
        numbers = numbers[~np.isnan(numbers)]
        distinct = np.unique(numbers)
        if len(numbers) >= _LEAST_NUMBERS * len(texts) and len(distinct) > _MOST_UNBINNED:
            quantiles = np.quantile(numbers, np.arange(1, _BINS) / _BINS)
            places = np.searchsorted(distinct, quantiles, side="right").clip(max=len(distinct) - 1)
            edges = np.unique(distinct[places]).tolist()
            edges = edges if is_date else _rounded(edges)
            return Attribute(name, _bin_names(edges, is_date), None, tuple(edges), is_date)
    return None


def _rounded(edges: list[float]) -> list[float]:
    """Round to as few digits as keep the edges apart, so that they last as a table grows."""
    for digits in range(2, 15):
        rounded = sorted({float(f"{edge:.{digits}g}") for edge in edges})
        if len(rounded) == len(edges):
            return rounded
    return edges


def _bin_names(edges: list[float], is_date: bool) -> tuple[str, ...]:
    shown = [str(np.datetime64(int(edge), "D")) if is_date else f"{edge:.15g}" for edge in edges]
    under, over = ("before", "or later") if is_date else ("under", "or more")
    between = (f"{low} to {under} {high}" for low, high in pairwise(shown))
    return f"{under} {shown[0]}", *between, f"{shown[-1]} {over}"
