"""Whatever a release has offered is still there, with the same defaults.

released.json is what `surface` gave for the releases so far: `python tests/test_released.py`.
"""

import importlib
import inspect
import json
import typing
from pathlib import Path

import pytest

MODULES = ["", ".plots", ".simulation", ".baselines", ".measures"]


def parameters_of(function):
    """Return each parameter's position, if it has one, and its default."""
    try:
        parameters = inspect.signature(function).parameters.values()
    except (TypeError, ValueError):
        return {}
    found = {}
    for position, parameter in enumerate(parameters):
        if parameter.kind == parameter.VAR_KEYWORD:
            found |= dict.fromkeys(keywords_behind(function, parameter), "keyword")
        elif parameter.kind == parameter.KEYWORD_ONLY and parameter.default in (None, False):
            found[parameter.name] = "keyword"
        else:
            place = "keyword" if parameter.kind == parameter.KEYWORD_ONLY else position
            default = "" if parameter.default is parameter.empty else f" = {parameter.default!r}"
            found[parameter.name] = f"{place}{default}"
    return found


def keywords_behind(function, parameter):
    if "Unpack" not in str(parameter.annotation):
        return []
    (group,) = typing.get_args(eval(parameter.annotation, function.__globals__))
    return group.__optional_keys__


def surface():
    from dask_dclbm import DCLBM, cli
    from dask_dclbm.scheduling.job import TABLES
    from dask_dclbm.simulation import PlantedLog

    found = {}
    for module in (importlib.import_module(f"dask_dclbm{name}") for name in MODULES):
        for name in module.__all__:
            value, path = getattr(module, name), f"{module.__name__}.{name}"
            found[path] = parameters_of(value)
            for member in dir(value) if inspect.isclass(value) else ():
                owner = next((base for base in value.__mro__ if member in vars(base)), object)
                if member[0] != "_" and owner.__module__.startswith("dask_dclbm"):
                    found[f"{path}.{member}"] = parameters_of(getattr(value, member))
    fitted = DCLBM(2, 2).fit(PlantedLog(100, 30, 2, 2, 2_000).draw().matrix)
    names = [name for name in dir(fitted) if name[0] != "_" and name[-1] == "_"]
    found["attributes of DCLBM"] = dict.fromkeys(names, "")
    for name, command in cli.main.commands.items():
        found[f"dclbm {name}"] = {
            flag: json.dumps(option.default, default=lambda _: None) if not option.is_flag else ""
            for option in command.params
            if option.param_type_name == "option"
            for flag in option.opts + option.secondary_opts
        }
    return found | {f"job [{table}]": dict.fromkeys(keys, "") for table, keys in TABLES.items()}


@pytest.fixture(scope="module")
def released():
    return json.loads(Path(__file__).with_name("released.json").read_text())


def test_every_released_name_parameter_flag_and_job_key_is_still_there(released):
    present = surface()
    assert released.keys() <= present.keys()
    for name, details in released.items():
        for key, was in details.items():
            now = present[name].get(key)
            # A parameter that was required may have gained a default.
            assert now == was or (was.isdigit() and str(now).startswith(f"{was} = ")), (name, key)


if __name__ == "__main__":
    lines = (f"{json.dumps(name)}: {json.dumps(value)}" for name, value in surface().items())
    print("{\n" + ",\n".join(lines) + "\n}")
