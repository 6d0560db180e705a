"""Encode and read summary.json, which holds the figures of a fit as strict JSON."""

from __future__ import annotations

import json
import math
from collections.abc import Mapping
from typing import Any

import numpy as np

from dask_dclbm import files
from dask_dclbm.errors import InputError
from dask_dclbm.results.format.checksums import BLANK_SEAL, damaged, is_sealed, seal
from dask_dclbm.results.format.file_names import FORMAT_VERSION, SUMMARY
from dask_dclbm.version import __version__


def row_smoothing(summary: Mapping[str, Any]) -> float:
    """Return the smoothing of the rows' memberships. It defaults to a cell's mean weight."""
    if "smoothing" in summary:
        return float(summary["smoothing"]["rows"])
    return float(summary["total_weight"] / summary["nnz"])


def plain(value: Any) -> Any:
    """Return `value` in JSON's types, with no credentials, and None for a number not finite."""
    if isinstance(value, np.ndarray | np.generic):
        value = value.tolist()
    if isinstance(value, Mapping):
        return {str(key): plain(item) for key, item in value.items()}
    if isinstance(value, list | tuple):
        return [plain(item) for item in value]
    if isinstance(value, float):
        return value if math.isfinite(value) else None
    return value if value is None or isinstance(value, int) else files.redact(value)


def encode_summary(summary: Mapping[str, Any], listing_digest: str) -> bytes:
    """Return the content of summary.json: a key a line, and the checksums last."""
    record = {**plain(summary), "checksums": listing_digest, "sha256": BLANK_SEAL}
    lines = (f"  {json.dumps(key)}: {json.dumps(value)}" for key, value in record.items())
    return seal(("{\n" + ",\n".join(lines) + "\n}\n").encode())


def read_summary(folder: str) -> dict[str, Any]:
    """Return the summary of the result in `folder`, if this version can read that result."""
    try:
        content = files.read_bytes(files.join(folder, SUMMARY))
        summary = json.loads(content)
        is_newer = summary["format_version"] > FORMAT_VERSION
    except (ValueError, KeyError, TypeError):
        raise damaged(folder, SUMMARY, "cannot be read") from None
    if is_newer:
        raise InputError(
            f"The result at {files.shown(folder)} has format version {summary['format_version']}, "
            f"and dask-dclbm {__version__} reads up to {FORMAT_VERSION}. Upgrade dask-dclbm."
        )
    if not is_sealed(content):
        raise damaged(folder, SUMMARY)
    return dict(summary)
