"""Colour scales that survive colour blindness, and pictures of matrices in them."""

import base64
import struct
import zlib
from dataclasses import dataclass

import numpy as np

# Blue against orange, both darkening away from the middle.
DIVERGING = ("#17508f", "#448bcd", "#9bc8f0", "#f5f3ef", "#fbc98e", "#e8842c", "#9c4006")
SEQUENTIAL = ("#ffffff", "#cfe0ea", "#7fa9c4", "#3d6a96", "#1c3560", "#0a1128")
# From Okabe and Ito's palette. Lines also carry their label, and differ in their dashes.
LINES = ("#0072b2", "#d55e00", "#009e73", "#cc79a7", "#333333", "#e69f00")

_LEVELS = 129
_PIXELS = 768
_MOST_DOUBLINGS = 3


@dataclass(frozen=True)
class Scale:
    """Colours spread evenly over the logarithms from `low` to `high`."""

    stops: tuple[str, ...]
    low: float
    high: float

    @classmethod
    def for_lift(cls, lift: np.ndarray) -> "Scale":
        """Return a scale centred on 1 that reaches the strongest lift, from 2× to 8×."""
        doublings = np.abs(np.log2(np.maximum(lift, 1e-9))).max()
        reach = 2.0 ** np.clip(np.ceil(doublings), 1, _MOST_DOUBLINGS)
        return cls(DIVERGING, 1 / reach, reach)

    @classmethod
    def for_density(cls, density: np.ndarray) -> "Scale":
        """Return a scale over the bulk of the positive values, which leaves out the outliers."""
        low, high = np.quantile(density[density > 0], [0.02, 0.99])
        return cls(SEQUENTIAL, min(low / 1.3, high / 4), high)

    def levels(self, values: np.ndarray) -> np.ndarray:
        """Return the place of each value in `palette`."""
        logs = np.log(np.clip(values, self.low, self.high) / self.low)
        return np.rint(logs / np.log(self.high / self.low) * (_LEVELS - 1)).astype(np.uint8)

    @property
    def palette(self) -> np.ndarray:
        """Red, green and blue bytes, (levels, 3)."""
        stops = np.array([list(bytes.fromhex(stop[1:])) for stop in self.stops])
        at = np.linspace(0, len(stops) - 1, _LEVELS)
        channels = [np.interp(at, np.arange(len(stops)), channel) for channel in stops.T]
        return np.column_stack(channels).round().astype(np.uint8)

    def paint(self, values: np.ndarray) -> list[tuple[str, str]]:
        """Return a colour for each value (count,), with the colour of text that shows on it."""
        colours = self.palette[self.levels(values)]
        is_dark = (colours / 255) ** 2.2 @ [0.2126, 0.7152, 0.0722] < 0.19
        return [
            ("#" + colour.tobytes().hex(), "#fff" if dark else "#111")
            for colour, dark in zip(colours, is_dark, strict=True)
        ]

    def picture(self, values: np.ndarray, row_edges: np.ndarray, column_edges: np.ndarray) -> str:
        """Return `values` (a, b) as a PNG data URL, given edges (a + 1,) and (b + 1,) up to 1."""
        centres = (np.arange(_PIXELS) + 0.5) / _PIXELS
        rows, columns = (np.searchsorted(edges, centres) - 1 for edges in (row_edges, column_edges))
        lines = np.zeros((_PIXELS, _PIXELS + 1), np.uint8)  # Each starts with its filter type, 0.
        lines[:, 1:] = self.levels(values)[:, columns][rows]
        chunks = [
            b"IHDR" + struct.pack(">IIBBBBB", _PIXELS, _PIXELS, 8, 3, 0, 0, 0),
            b"PLTE" + self.palette.tobytes(),
            b"IDAT" + zlib.compress(lines.tobytes()),
            b"IEND",
        ]
        content = b"\x89PNG\r\n\x1a\n" + b"".join(
            struct.pack(">I", len(chunk) - 4) + chunk + struct.pack(">I", zlib.crc32(chunk))
            for chunk in chunks
        )
        return "data:image/png;base64," + base64.b64encode(content).decode()
