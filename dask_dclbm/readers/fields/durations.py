"""Convert Arrow durations and intervals to seconds."""

import numpy as np
import pyarrow as pa

from dask_dclbm.readers import arrays
from dask_dclbm.readers.events import Fault
from dask_dclbm.readers.fields.times import TICKS_PER_SECOND

AS_SECONDS = "The weights are durations, and are read as seconds."

# An interval is months, days and ticks. Arrow reads that of Parquet as twelve plain bytes.
_INTERVALS = {
    pa.binary(12): (np.dtype("<u4, <u4, <u4"), "ms"),
    pa.month_day_nano_interval(): (np.dtype("<i4, <i4, <i8"), "ns"),
}


def is_duration(kind: pa.DataType) -> bool:
    """Tell whether a weight of this type is a length of time."""
    return pa.types.is_duration(kind) or kind in _INTERVALS


def read_seconds(array: pa.Array) -> np.ndarray:
    """Return durations or intervals as seconds, with NaN for nulls.

    The position of a `Fault` is an index into `array`.
    """
    if pa.types.is_duration(array.type):
        ticks = arrays.to_numpy(array.view(pa.int64()), np.float64, np.nan)
        return ticks / TICKS_PER_SECOND[array.type.unit]
    layout, unit = _INTERVALS[array.type]
    parts = np.frombuffer(array.buffers()[1], layout, array.offset + len(array))[array.offset :]
    months, days, ticks = parts["f0"], parts["f1"], parts["f2"]
    is_null = arrays.to_numpy(array.is_null(), bool)
    if (in_months := (months != 0) & ~is_null).any():
        raise Fault(
            int(in_months.argmax()),
            "an interval counts months, which have no fixed length. Convert it to days or seconds",
        )
    return np.where(is_null, np.nan, 86400.0 * days + ticks / TICKS_PER_SECOND[unit])
