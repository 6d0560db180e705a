"""Read and check a job file. Its tables and keys are those of the declared options."""

import datetime
import glob
import os
import tomllib
from collections.abc import Iterable, Mapping
from dataclasses import dataclass
from difflib import get_close_matches
from pathlib import Path
from typing import Any

from dask_dclbm import files
from dask_dclbm.errors import InputError, printable
from dask_dclbm.inputs.time_views import parse_span
from dask_dclbm.options import kinds
from dask_dclbm.options.declaration import Option
from dask_dclbm.options.groups import OPTIONS, JobOptions, TimeOptions
from dask_dclbm.options.reading import ReadOptions
from dask_dclbm.options.spelling import as_job_key, current_spelling, spelling_with
from dask_dclbm.readers.formats.base.encodings import find_encoding
from dask_dclbm.runtime import ClusterSettings
from dask_dclbm.store import Retention
from dask_dclbm.workflows.request import Analysis, Presentation

# For each table of a job file, the option of each key.
TABLES = {
    table: {option.job_key: option for option in OPTIONS.values() if option.job_table == table}
    for table in ("input", "store", "model", "output", "cluster")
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
    """A checked job file, with absolute paths.

    `max_moved` maps "rows" and "columns" to the share of them that may change cluster in a run.
    `written` holds the values as the file has them, by Python keyword.
    """

    sources: tuple[str, ...]
    reading: ReadOptions
    store: str
    retain: datetime.timedelta | None
    analysis: Analysis
    output: str
    presentation: Presentation
    keep: int | None
    max_moved: dict[str, float]
    cluster: ClusterSettings
    written: Mapping[str, Any]

    @property
    def retention(self) -> Retention:
        """Which events the store keeps, and which of those the job uses."""
        return Retention(self.retain, self.analysis.view)


def load_job(path: files.PathLike) -> Job:
    """Read a job file. Relative paths in it are relative to its folder."""
    url, shown = files.absolute(path), printable(files.redact(os.fspath(path)))
    try:
        tables = tomllib.loads(_decode(files.read_bytes(url)))
        with spelling_with(as_job_key(current_spelling())):
            return _job(_keywords(tables), url.rpartition("/")[0])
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


def _keywords(tables: dict[str, Any]) -> dict[str, Any]:
    """Check the keys and the types of their values, and return the values by Python keyword."""
    keywords = {}
    for name, table in tables.items():
        if name not in TABLES:
            raise _unknown(name, "at the top", TABLES)
        if not isinstance(table, dict):
            raise InputError(f"{name} must be a table. Start it with the line [{name}].")
        for key, value in table.items():
            if key not in TABLES[name]:
                raise _unknown(key, f"in [{name}]", TABLES[name])
            option = TABLES[name][key]
            if type(value) not in option.kind.types:
                wanted = (_TYPE_NAMES[each] for each in option.kind.types if each in _TYPE_NAMES)
                raise _bad_value(name, key, value, " or ".join(wanted))
            keywords[option.keyword] = value
    for name, key in _REQUIRED.items():
        if not tables.get(name, {}).get(key):
            raise InputError(f"[{name}] needs `{key}`. Add it.")
    return keywords


def _unknown(key: str, where: str, known: Iterable[str]) -> InputError:
    tables = [f"[{name}]" for name, keys in TABLES.items() if key in keys]
    near = get_close_matches(key.lower().replace("-", "_"), list(known), n=1)
    advice = f"The keys here are {', '.join(known)}."
    if tables:
        advice = f"It belongs in {' or '.join(tables)}."
    if near and (not tables or near[0].startswith(key)):
        advice = f"Did you mean `{near[0]}`?"
    return InputError(f"unknown key `{printable(key, 60)}` {where}. {advice}")


def _bad_value(table: str, key: str, value: object, wanted: str) -> InputError:
    found = printable(files.redact(repr(value)), 60)
    return InputError(f"`{key}` in [{table}] is {found}. Give {wanted}.")


def _job(written: dict[str, Any], folder: str) -> Job:
    given = {
        key: _with_path_resolved(OPTIONS[key], value, folder) for key, value in written.items()
    }
    needs_times = sorted(given.keys() & {"retain", *TimeOptions().keywords()})
    if needs_times and "time" not in given:
        raise InputError(
            f"`{needs_times[0]}` needs `time` in [input]: the field of the event times."
        )
    job_only, analysis, retain = JobOptions.of(given), Analysis.of(given), given.get("retain")
    if retain is not None:
        retain = Retention(parse_span("span to retain", retain), analysis.view).retain
    if f"{given['out']}/".startswith(f"{job_only.store}/"):
        raise InputError("The `path` of [output] lies in that of [store]. Give each its own.")
    limits = {"rows": job_only.max_moved_rows, "columns": job_only.max_moved_columns}
    presentation = Presentation.of(given)
    presentation.check_levels(analysis)
    return Job(
        sources=_sources(job_only.paths, folder),
        reading=ReadOptions.of(given),
        store=job_only.store,
        retain=retain,
        analysis=analysis,
        output=given["out"],
        presentation=presentation,
        keep=job_only.keep,
        max_moved={side: limit for side, limit in limits.items() if limit is not None},
        cluster=ClusterSettings.of(given),
        written=written,
    )


def _sources(paths: list[Any] | str, folder: str) -> tuple[str, ...]:
    paths = [paths] if isinstance(paths, str) else paths
    if not all(isinstance(path, str) and path for path in paths):
        raise _bad_value("input", "paths", paths, 'paths in quotes, such as ["logs/*.csv"]')
    # Brackets in the name of the job's folder must not be read as part of a pattern.
    return tuple(
        _resolve(path, glob.escape(folder) if glob.has_magic(path) else folder) for path in paths
    )


def _with_path_resolved(option: Option, value: Any, folder: str) -> Any:
    is_scheduler_file = option.kind is kinds.ADDRESS and _is_scheduler_file(value, folder)
    return _resolve(value, folder) if option.kind is kinds.PATH or is_scheduler_file else value


def _is_scheduler_file(scheduler: str, folder: str) -> bool:
    return scheduler.endswith(".json") or files.kind(Path(folder, scheduler)) == "file"


def _resolve(path: str, folder: str) -> str:
    is_absolute = "://" in path or os.path.isabs(os.path.expanduser(path))
    return files.absolute(path if is_absolute else files.join(folder, path))
