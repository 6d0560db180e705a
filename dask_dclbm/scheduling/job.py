"""The job file: what it may hold, and what that means."""

import datetime
import glob
import os
import tomllib
from collections.abc import Iterable
from dataclasses import dataclass, fields
from difflib import get_close_matches
from pathlib import Path
from typing import Any, get_args

from dask_dclbm import files
from dask_dclbm.errors import InputError, printable
from dask_dclbm.inputs.time_views import parse_span, parse_view
from dask_dclbm.options.keywords import MethodKeywords, PresentationKeywords, among
from dask_dclbm.readers.formats.base.encodings import find_encoding
from dask_dclbm.readers.options import ReadOptions
from dask_dclbm.runtime import ClusterSettings
from dask_dclbm.store import Retention, TimeView
from dask_dclbm.workflows.request import Analysis, Presentation

Table = dict[str, Any]

_NUMBER = int | float
# The keys of each table, and the types that TOML may give them.
_KEYS: dict[str, Table] = {
    "input": {
        "paths": list | str,
        **{option.name: option.type for option in fields(ReadOptions)},
        "window": str,
        "half_life": str,
        "as_of": str | datetime.date | datetime.datetime,
    },
    "store": {"path": str, "retain": str},
    "model": {
        "row_clusters": int | str,
        "column_clusters": int | str,
        "max_clusters": int | str,
        "search": str,
        "seed": int,
        "degree_corrected": bool,
        "transform": str,
        "min_row_degree": _NUMBER,
        "min_column_degree": _NUMBER,
        "max_iter": int,
        "tol": _NUMBER,
        "directed": bool,
        "tie_labels": bool,
        "stickiness": _NUMBER,
    },
    "output": {
        "path": str,
        "keep": int,
        "max_moved_rows": _NUMBER,
        "max_moved_columns": _NUMBER,
        "format": str,
        "memberships": bool,
        "report": bool,
        "title": str,
        "row_names": str,
        "column_names": str,
    },
    "cluster": {"scheduler": str, "workers": int, "threads": int, "memory_limit": str | int},
}
_REQUIRED = {"input": "paths", "store": "path", "output": "path"}
_TYPE_NAMES = {
    str: "text in quotes",
    int: "a whole number",
    float: "a decimal number",
    bool: "true or false",
    list: "a list",
    datetime.date: "a date",
}


@dataclass(frozen=True)
class Job:
    """A checked job file, with absolute paths. `max_moved` maps a side to its limit."""

    sources: tuple[str, ...]
    reading: ReadOptions
    store: str
    retain: datetime.timedelta | None
    analysis: Analysis
    output: str
    presentation: Presentation
    name_tables: tuple[str | None, str | None]
    keep: int | None
    max_moved: dict[str, float]
    cluster: ClusterSettings

    @property
    def retention(self) -> Retention:
        """Which events the store keeps, and which of those the job uses."""
        return Retention(self.retain, self.analysis.view)


def load_job(path: files.PathLike) -> Job:
    """Read a job file. Relative paths in it are relative to its folder."""
    url, shown = files.absolute(path), printable(files.redact(os.fspath(path)))
    try:
        tables = tomllib.loads(_decode(files.read_bytes(url)))
        _check_keys(tables)
        return _job({name: tables.get(name, {}) for name in _KEYS}, url.rpartition("/")[0])
    except (FileNotFoundError, IsADirectoryError):
        raise InputError(f"There is no job file {shown}. Check the path.") from None
    except tomllib.TOMLDecodeError as error:
        raise InputError(f"{shown} is not valid TOML: {error}.") from None
    except InputError as error:
        raise InputError(f"{shown}: {error}") from None


def _decode(content: bytes) -> str:
    """Return the text of a job file. A code page is not guessed, since paths would depend on it."""
    codec, mark = find_encoding(content)
    text = content.removeprefix(mark).decode(codec, "replace")
    for number, line in enumerate(text.splitlines(), 1):
        if "\ufffd" in line and not line.lstrip().startswith("#"):
            raise InputError(
                f"line {number}, '{printable(files.redact(line), 60)}', is not {codec.upper()}. "
                "The file may be in Windows-1252 or another code page. Save it as UTF-8."
            )
    return text


def _check_keys(tables: Table) -> None:
    for name, table in tables.items():
        if name not in _KEYS:
            raise _unknown(name, "at the top", _KEYS)
        if not isinstance(table, dict):
            raise InputError(f"{name} must be a table. Start it with the line [{name}].")
        for key, value in table.items():
            if key not in _KEYS[name]:
                raise _unknown(key, f"in [{name}]", _KEYS[name])
            allowed = get_args(_KEYS[name][key]) or (_KEYS[name][key],)
            if type(value) not in allowed:
                wanted = " or ".join(_TYPE_NAMES[kind] for kind in allowed if kind in _TYPE_NAMES)
                raise _bad_value(name, key, value, wanted)
    for name, key in _REQUIRED.items():
        if not tables.get(name, {}).get(key):
            raise InputError(f"[{name}] needs `{key}`. Add it.")


def _unknown(key: str, where: str, known: Iterable[str]) -> InputError:
    homes = [f"[{name}]" for name, keys in _KEYS.items() if key in keys]
    near = get_close_matches(key.lower().replace("-", "_"), list(known), n=1)
    advice = f"The keys here are {', '.join(known)}."
    if homes:
        advice = f"It belongs in {' or '.join(homes)}."
    if near and (not homes or near[0].startswith(key)):
        advice = f"Did you mean `{near[0]}`?"
    return InputError(f"unknown key `{printable(key, 60)}` {where}. {advice}")


def _bad_value(table: str, key: str, value: object, wanted: str) -> InputError:
    found = printable(files.redact(repr(value)), 60)
    return InputError(f"`{key}` in [{table}] is {found}. Give {wanted}.")


def _job(tables: dict[str, Table], folder: str) -> Job:
    reading, output, cluster = tables["input"], tables["output"], tables["cluster"]
    sources = _sources(reading.pop("paths"), folder)
    ages = {
        key: str(reading.pop(key)) for key in ("window", "half_life", "as_of") if key in reading
    }
    if ages and "time" not in reading:
        raise InputError(f"`{min(ages)}` needs `time` in [input]: the field of the event times.")
    view, retain = parse_view(**ages), tables["store"].get("retain")
    if retain is not None:
        if "time" not in reading:
            raise InputError("`retain` needs `time` in [input]: the field of the event times.")
        retain = Retention(parse_span("span to retain", retain), view).retain
    if output.get("keep", 1) < 1:
        raise _bad_value("output", "keep", output["keep"], "at least 1")
    if _is_scheduler_file(cluster.get("scheduler", ""), folder):
        cluster["scheduler"] = _resolve(cluster["scheduler"], folder)
    store, results = (_resolve(tables[name]["path"], folder) for name in ("store", "output"))
    if f"{results}/".startswith(f"{store}/"):
        raise InputError("The `path` of [output] lies in that of [store]. Give each its own.")
    return Job(
        sources,
        ReadOptions(**reading),
        store,
        retain,
        _analysis(tables["model"], view),
        results,
        _presentation(output, folder),
        (output.get("row_names"), output.get("column_names")),
        output.get("keep"),
        _limits(output),
        ClusterSettings(**cluster),
    )


def _sources(paths: list[Any] | str, folder: str) -> tuple[str, ...]:
    paths = [paths] if isinstance(paths, str) else paths
    if not all(isinstance(path, str) and path for path in paths):
        raise _bad_value("input", "paths", paths, 'paths in quotes, such as ["logs/*.csv"]')
    # Brackets in the name of the job's own folder are no part of the pattern.
    return tuple(
        _resolve(path, glob.escape(folder) if glob.has_magic(path) else folder) for path in paths
    )


def _analysis(model: Table, view: TimeView) -> Analysis:
    method = {key: model.pop(key) for key in among(model, MethodKeywords)}
    sizes = {f"n_{key}": model.pop(key, "auto") for key in ("row_clusters", "column_clusters")}
    return Analysis.of(sizes | model, view, **method)


def _presentation(output: Table, folder: str) -> Presentation:
    shown = among(output, PresentationKeywords)
    tables: Table = {key: _resolve(shown[key], folder) for key in shown if key.endswith("_names")}
    return Presentation.of(**shown | tables)


def _limits(output: Table) -> dict[str, float]:
    limits = {}
    for side in ("rows", "columns"):
        if (key := f"max_moved_{side}") in output:
            if not 0 <= output[key] <= 1:
                raise _bad_value("output", key, output[key], "a share from 0 to 1")
            limits[side] = output[key]
    return limits


def _is_scheduler_file(scheduler: str, folder: str) -> bool:
    return scheduler.endswith(".json") or files.kind(Path(folder, scheduler)) == "file"


def _resolve(path: str, folder: str) -> str:
    is_absolute = "://" in path or os.path.isabs(os.path.expanduser(path))
    return files.absolute(path if is_absolute else files.join(folder, path))
