"""What has to be written out by hand agrees with the declared options."""

import inspect
import re

import pytest

import dask_dclbm
from dask_dclbm import DCLBM
from dask_dclbm.options import groups, keywords
from dask_dclbm.options.reading import ReadOptions
from dask_dclbm.options.settings import FitSettings
from dask_dclbm.workflows.keywords import FitKeywords, PresentationKeywords


def keywords_of(*option_groups):
    return {option.keyword for group in option_groups for option in group.options()}


@pytest.mark.parametrize(
    ("typed_dict", "option_groups", "others"),
    [
        (keywords.ReadKeywords, [ReadOptions], set()),
        (keywords.ClusterKeywords, [groups.ClusterOptions], set()),
        (keywords.TimeKeywords, [groups.TimeOptions], set()),
        (keywords.ModelKeywords, [FitSettings], set()),
        (keywords.MemberKeywords, [groups.MemberOptions], set()),
        (keywords.MethodKeywords, [groups.MethodOptions], set()),
        (PresentationKeywords, [groups.PresentationOptions], set()),
        (keywords.IngestKeywords, [groups.IngestOptions], keywords.CallKeywords.__optional_keys__),
        (FitKeywords, groups.FIT_GROUPS, {"progress", "verbose"}),
    ],
)
def test_each_typed_dict_lists_the_options_of_its_groups(typed_dict, option_groups, others):
    declared = (keywords_of(*option_groups) - {"out"}) | others  # `out` is a positional parameter.
    listed, name = typed_dict.__optional_keys__, typed_dict.__name__
    assert declared <= listed, f"Add {declared - listed} to {name}."
    assert listed <= declared, f"Declare {listed - declared}, or remove that from {name}."


@pytest.mark.parametrize(
    ("function", "group"),
    [
        (DCLBM.__init__, FitSettings),
        (DCLBM.__init__, groups.MemberOptions),
        (dask_dclbm.forget, groups.ForgetOptions),
        (dask_dclbm.run_job, groups.RunOptions),
    ],
)
def test_each_signature_has_the_options_of_its_group_with_their_defaults(function, group):
    defaults = {name: p.default for name, p in inspect.signature(function).parameters.items()}
    for option in group.options():
        assert (option.keyword, option.default) in defaults.items(), (
            f"Give {function.__qualname__} the parameter {option.keyword}={option.default!r}."
        )


def test_the_docstring_of_fit_names_its_options():
    wanted = keywords_of(*groups.FIT_GROUPS) - keywords_of(ReadOptions)  # It refers to `ingest`.
    missing = wanted - set(re.findall(r"\w+", dask_dclbm.fit.__doc__))
    assert not missing, f"Describe {missing} in the docstring of `fit`."
