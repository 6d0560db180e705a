from collections import Counter
from dataclasses import dataclass

import click
import pytest
from click.testing import CliRunner

from dask_dclbm import InputError
from dask_dclbm.cli import flags
from dask_dclbm.options.declaration import Heading, OptionGroup, option
from dask_dclbm.options.groups import OPTIONS
from dask_dclbm.options.kinds import COUNT, SWITCH
from dask_dclbm.options.settings import FitSettings
from dask_dclbm.scheduling.job import TABLES


@dataclass(frozen=True)
class Painting(OptionGroup):
    heading = Heading.MODEL
    job_table = "model"

    coats: int = option(2, COUNT, "Coats of paint.", keyword="n_coats")
    top_coat: bool = option(True, SWITCH, "Leave it matt.")


def test_one_declaration_gives_the_flag_the_keyword_the_job_key_and_the_check():
    @flags.command()
    @flags.declared(Painting)
    def paint(**options):
        click.echo(Painting.of(options))

    def output(*arguments):
        return " ".join(CliRunner().invoke(paint, arguments).output.split())

    assert output() == "Painting(coats=2, top_coat=True)"
    assert output("--coats", "3", "--no-top-coat") == "Painting(coats=3, top_coat=False)"
    assert "Model: --coats N Coats of paint. [default: 2; x>=1]" in output("--help")
    assert Painting().keywords() == {"n_coats": 2, "top_coat": True}
    assert (Painting.options()[0].job_table, Painting.options()[0].job_key) == ("model", "coats")
    with pytest.raises(InputError, match="--coats must be a whole number from 1, not None"):
        Painting.of({"n_coats": None})


def test_every_declared_option_is_listed_under_names_of_its_own():
    groups = [group for group in OptionGroup.__subclasses__() if "dask_dclbm" in group.__module__]
    declared = [each for group in groups for each in group.options()]
    unlisted = [each.keyword for each in declared if OPTIONS.get(each.keyword) != each]
    assert not unlisted, f"List the group of {unlisted} in options/groups.py, or rename a keyword."
    uses = Counter(flag for each in declared for flag in each.flags)
    assert [flag for flag, count in uses.items() if count > 1] == []
    for each in declared:
        assert each.job_table is None or TABLES[each.job_table][each.job_key] == each


@pytest.mark.parametrize(
    ("transform", "untempered"), [("auto", "none"), ("none", "none"), ("log1p", "log1p")]
)
def test_only_auto_has_another_transform_without_tempering(transform, untempered):
    assert FitSettings(transform=transform).transform_without_auto == untempered
