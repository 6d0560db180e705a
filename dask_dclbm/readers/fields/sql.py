"""Parse, check and evaluate a SQL condition with DuckDB.

Two things keep a condition from reading or writing anything but the fields that it is given. Its
syntax tree may hold only expressions and functions that depend on nothing but their arguments. And
the database that evaluates it is empty, in memory, and locked away from files and the network.
"""

import copy
import json
from collections.abc import Iterator, Mapping
from dataclasses import dataclass
from functools import cache, lru_cache
from typing import Any

import duckdb
import pyarrow as pa

from dask_dclbm.errors import InputError, printable
from dask_dclbm.readers import arrays

_Node = dict[str, Any]

_SETTINGS: dict[str, Any] = {
    "enable_external_access": False,
    "autoinstall_known_extensions": False,
    "autoload_known_extensions": False,
    "python_enable_replacements": False,
    "temp_directory": "",
    "threads": 1,  # Each task evaluates its own batches.
}
_EXPRESSIONS = {
    *("BETWEEN", "CASE", "CAST", "COLLATE", "COLUMN_REF", "COMPARISON", "CONJUNCTION"),
    *("CONSTANT", "FUNCTION", "OPERATOR", "TYPE"),
}
# The functions whose value depends only on their arguments.
_PURE_FUNCTIONS = """
    SELECT function_name FROM duckdb_functions() WHERE function_type IN ('scalar', 'macro')
    GROUP BY function_name HAVING NOT bool_or(
        coalesce(stability, '') = 'VOLATILE'
        OR (len(parameters) = 0 AND varargs IS NULL AND function_name <> 'pi')
        OR regexp_matches(coalesce(macro_definition, ''), '(?i)select|current_')
        OR regexp_matches(function_name, '^(current_|pg_|json_serialize|getvariable|age$)')
    )"""
_CLOCKS = {"current_date", "current_time", "current_timestamp", "localtime", "localtimestamp"}
_EXAMPLE = "Give one condition, such as \"quantity > 0 AND item <> 'POST'\"."


class EvaluationError(Exception):
    """DuckDB cannot apply a condition to these types or values. The message is DuckDB's."""


@dataclass(frozen=True)
class Mention:
    """How a condition uses a field.

    Attributes:
        constants: The values that it is compared with directly, as in `quantity > 0`.
        meets_fields: It is compared directly with another field, or with an expression of one.
    """

    constants: tuple[Any, ...] = ()
    meets_fields: bool = False


@lru_cache(maxsize=16)
def mentions(condition: str) -> Mapping[str, Mention]:
    """Check `condition`, and return its fields by their names as they are written there."""
    tree = _parse(condition)
    found = {_name(node): Mention() for node in _fields_in(tree)}
    for operands in map(_compared, _nodes(tree)):
        for field in (node for node in operands if node["class"] == "COLUMN_REF"):
            others = [node for node in operands if node is not field]
            constants = [node for node in others if not any(_fields_in(node))]
            known = found[_name(field)]
            found[_name(field)] = Mention(
                (*known.constants, *_values(constants)),
                known.meets_fields or len(constants) < len(others),
            )
    return found


@lru_cache(maxsize=64)
def rewritten(condition: str, names: tuple[tuple[str, str], ...]) -> str:
    """Return `condition` in DuckDB's own spelling, with its fields renamed by pairs of names."""
    tree, new_names = copy.deepcopy(_parse(condition)), dict(names)
    for node in _fields_in(tree):
        node["column_names"] = [new_names.get(_name(node), _name(node))]
    return _select([tree]).removeprefix("SELECT ")


def is_same(one: str, other: str) -> bool:
    """Tell whether two conditions differ only in spacing, brackets and the case of words."""
    one, other = (
        rewritten(text, tuple((name, name.lower()) for name in mentions(text)))
        for text in (one, other)
    )
    return one == other


def evaluate(condition: str, fields: Mapping[str, pa.Array]) -> pa.Array:
    """Return true, false or null for each line. `condition` must come from `rewritten`."""
    batch = pa.RecordBatch.from_arrays(list(fields.values()), names=list(fields))
    try:
        with _database().cursor() as cursor:
            lines = cursor.from_arrow(batch.__arrow_c_stream__())
            return arrays.single(lines.project(condition).to_arrow_table().column(0))
    except duckdb.Error as error:
        raise EvaluationError(_first_line(error)) from None


@cache
def _database() -> duckdb.DuckDBPyConnection:
    database = duckdb.connect(":memory:", config=_SETTINGS)
    database.execute("SET GLOBAL TimeZone = 'UTC'; SET lock_configuration = true").fetchall()
    return database


def _query(text: str, *parameters: str) -> pa.Table:
    with _database().cursor() as cursor:
        # Passing parameters to DuckDB would import pandas.
        quoted = ("'" + value.replace("'", "''") + "'" for value in parameters)
        return cursor.sql(text.format(*quoted) if parameters else text).to_arrow_table()


def _serialised(statement: str) -> _Node:
    text = _query("SELECT json_serialize_sql({})::VARCHAR", statement)[0][0].as_py()
    return dict(json.loads(text))


def _select(expressions: list[_Node]) -> str:
    document = _serialised("SELECT 1")
    document["statements"][0]["node"]["select_list"] = expressions
    return str(_query("SELECT json_deserialize_sql({})", json.dumps(document))[0][0].as_py())


@lru_cache(maxsize=16)
def _parse(condition: str) -> _Node:
    def refusal(problem: str, advice: str = _EXAMPLE) -> InputError:
        return InputError(f"--where is '{printable(condition, 200)}', {problem}. {advice}")

    if "\0" in condition or condition != condition.encode(errors="replace").decode():
        raise refusal("which has a character that is not text")
    document, bare = (_serialised(f"SELECT 1 WHERE {text}") for text in (condition, "true"))
    if document["error"] and document["error_type"] == "parser":
        raise refusal(
            f"which is not valid SQL: {_first_line(document['error_message'])}",
            "Put text in single quotes, and in double quotes a field whose name has spaces or is a "
            "word of SQL.",
        )
    statements = [statement["node"] for statement in document.get("statements", ())]
    no_condition = {"where_clause": None}
    if [one | no_condition for one in statements] != [bare["statements"][0]["node"] | no_condition]:
        raise refusal("which is more than a condition")
    tree: _Node = statements[0]["where_clause"]
    for node in _nodes(tree):
        if node["class"] not in _EXPRESSIONS or node.get("function_name") == "unnest":
            raise refusal("and may use only the fields of one line at a time, with no query")
        called = node.get("function_name", "").lower()
        if node["class"] == "COLUMN_REF" and _name(node).lower() in _CLOCKS:
            called = _name(node)
        if called and called not in _pure_functions():
            raise refusal(
                f"and cannot use {printable(called, 60)}",
                "It may use those of DuckDB's scalar functions whose value depends on their "
                "arguments alone. For recent events, give --window.",
            )
    if not any(_fields_in(tree)):
        raise refusal("which names no field")
    return tree


@cache
def _pure_functions() -> frozenset[str]:
    return frozenset(_query(_PURE_FUNCTIONS)[0].to_pylist())


def _nodes(tree: Any) -> Iterator[_Node]:
    if isinstance(tree, dict) and "class" in tree:
        yield tree
    if isinstance(tree, dict | list):
        for child in tree.values() if isinstance(tree, dict) else tree:
            yield from _nodes(child)


def _fields_in(tree: _Node) -> Iterator[_Node]:
    return (node for node in _nodes(tree) if node["class"] == "COLUMN_REF")


def _name(field: _Node) -> str:
    return ".".join(field["column_names"])


def _compared(node: _Node) -> list[_Node]:
    """Return the operands of a comparison, BETWEEN or IN, and none for any other node."""
    if node["type"] in ("COMPARE_IN", "COMPARE_NOT_IN"):
        return list(node["children"])
    keys = {"COMPARISON": ("left", "right"), "BETWEEN": ("input", "lower", "upper")}
    return [node[key] for key in keys.get(node["class"], ())]


def _values(constants: list[_Node]) -> list[Any]:
    try:
        columns = _query(_select(constants)).columns if constants else []
    except duckdb.Error as error:
        raise InputError(f"--where cannot be worked out: {_first_line(error)}.") from None
    return [value for column in columns if (value := column[0].as_py()) is not None]


def _first_line(error: object) -> str:
    line = str(error).partition("\n")[0].partition(" You might need")[0]
    return printable(line.split("Error: ")[-1].rstrip("."), 300)
