"""The manual's links work, and it names every key, flag and function."""

import re

from support import ROOT

import tumor_fem as tf
from tumor_fem.case.schema import SCHEMA, Section
from tumor_fem.cli.arguments import build_parser


def page(name):
    return (ROOT / "docs" / f"{name}.md").read_text()


def test_references_are_complete():
    def keys(section):
        for key, reader in section.keys.items():
            yield from keys(reader.each or reader) if isinstance(reader, Section) else [key]

    assert [key for key in keys(SCHEMA) if f"`{key}`" not in page("case-file")] == []
    assert [name for name in tf.__all__ if f"`{name}" not in page("api")] == []
    commands = build_parser()._subparsers._group_actions[0].choices
    flags = {a.option_strings[0] for c in commands.values() for a in c._actions if a.option_strings}
    assert [word for word in {*flags, *commands} - {"-h"} if word not in page("commands")] == []


def test_links_lead_somewhere():
    for path in [ROOT / "README.md", *ROOT.glob("docs/*.md"), ROOT / "docker/README.md"]:
        for target, anchor in re.findall(r"\]\(([^)#]*)#?([^)]*)\)", path.read_text()):
            linked = path.parent / target if target else path
            assert linked.exists(), (path.name, target)
            if anchor:
                titles = re.findall(r"^#+ (.*)", linked.read_text(), re.M)
                slugs = [
                    re.sub(r"[^\w -]", "", title.lower()).replace(" ", "-") for title in titles
                ]
                assert anchor in slugs, (path.name, anchor)
