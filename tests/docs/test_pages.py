"""The manual's commands exist and the README's links hold. `make examples` runs the examples."""

import re
import shlex

import pytest
import typer

from docs.run_examples import PAGES, ROOT, blocks_of, failures
from l0dist.cli.main import app

COMMANDS = typer.main.get_command(app).commands
each_page = pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)


@each_page
def test_every_command_and_flag_exists(page):
    shown = [line for block in blocks_of(page) if block.language == "sh" for line in block.commands]
    for line in shown + re.findall(r"`(l0dist [a-z]+ [^`]*)`", page.read_text()):
        if line.startswith("l0dist "):
            _, name, *words = shlex.split(line, comments=True)
            known = {flag for each in COMMANDS[name].params for flag in each.opts} | {"--help"}
            assert {word for word in words if word.startswith("--")} <= known, line


def test_the_readme_leads_to_every_page():
    linked = {ROOT / path for path in re.findall(r"\]\(([^)#]+)", PAGES[0].read_text())}
    assert [path for path in linked if not path.exists()] == []
    assert set(PAGES[1:]) - linked == {ROOT / "docs/index.md"}


def test_an_example_that_works_only_once_is_noticed(tmp_path):
    (page := tmp_path / "page.md").write_text("```sh\nmkdir scans\n```\n")
    assert [failure.partition(":")[0] for failure in failures(page)] == ["page.md, run 2"]
