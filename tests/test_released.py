"""Every name, argument, flag and key of release 0.1.0 is still there."""

import inspect
import pkgutil
import tomllib
from functools import reduce

import pytest
from support import ROOT

from tumor_fem.case.schema import SCHEMA
from tumor_fem.cli.arguments import build_parser

RELEASED = tomllib.loads((ROOT / "tests/data/release_0.1.0/interface.toml").read_text())


@pytest.mark.parametrize("name, released", RELEASED["arguments"].items())
def test_names_import_and_take_the_same_calls(name, released):
    found = pkgutil.resolve_name(name)
    if released:
        signature = inspect.signature(found)
        ordered = [word for word in released if not word.startswith("*")]
        named = {word.lstrip("*"): word for word in released}
        assert list(signature.bind_partial(*ordered).arguments) == ordered
        assert signature.bind(**named).arguments == named


def test_flags_and_keys():
    commands = build_parser()._subparsers._group_actions[0].choices
    for name, flags in RELEASED["flags"].items():
        assert set(flags) <= commands[name]._option_string_actions.keys()
    for name, keys in RELEASED["keys"].items():
        section = reduce(lambda outer, key: outer.keys[key], name.split("."), SCHEMA)
        assert set(keys) <= section.keys.keys()
