"""The manual's examples run, its links lead somewhere, and each --help has an example."""

import os
import re
import shutil
import signal
import subprocess
import sys
from contextlib import suppress
from pathlib import Path

import pytest
from programs import ROOT, free_address

from relaymarket.__main__ import COMMANDS

PAGES = [ROOT / "README.md", *sorted(ROOT.glob("docs/*.md"))]
BLOCK = re.compile(r"^```(\w+)\n(.*?)^```", re.MULTILINE | re.DOTALL)
RUNNERS = {"sh": ["bash", "-euo", "pipefail", "-c"], "python": [sys.executable, "-c"]}


def run_block(command, folder):
    """Nodes that name no address get a free one, so that the default port need not be."""
    address, path = free_address(), f"{Path(sys.executable).parent}:{os.environ['PATH']}"
    env = {**os.environ, "PATH": path, "RELAYMARKET_BIND": address, "RELAYMARKET_CONNECT": address}
    pipes = {"stdout": subprocess.PIPE, "stderr": subprocess.STDOUT, "text": True}
    with subprocess.Popen(command, cwd=folder, env=env, start_new_session=True, **pipes) as block:
        try:
            printed = block.communicate(timeout=240)[0]
        finally:
            with suppress(ProcessLookupError):
                os.killpg(block.pid, signal.SIGKILL)
    assert block.returncode == 0, f"{command[-1]}\n{printed}"
    return printed


def pages_with_examples():
    for page in PAGES:
        text = page.read_text()
        if re.search("```(sh|python)\n", text):
            needs = ["pettingzoo"] if "relaymarket.market_env(" in text else []
            pace = pytest.mark.slow if page.name in ("README.md", "recipes.md") else pytest.mark.long
            yield pytest.param(page, id=page.name, marks=[pace, pytest.mark.needs(*needs)])


@pytest.mark.parametrize("page", list(pages_with_examples()))
def test_examples_run(page, tmp_path):
    shutil.copytree(ROOT / "examples", tmp_path / "examples", ignore=shutil.ignore_patterns("node_modules"))
    for language, code in BLOCK.findall(page.read_text()):
        if language in RUNNERS:
            run_block([*RUNNERS[language], code], tmp_path)
        elif named := re.match(r"# (\S+\.\w+)\n", code):
            (tmp_path / named[1]).write_text(code[named.end() :])


def test_the_readme_shows_what_the_demo_prints(cli):
    shown = next(code for language, code in BLOCK.findall(PAGES[0].read_text()) if language == "text")
    printed = cli("demo", "stale-price", "--deadline", 60).stdout
    assert " ".join(shown.split()) in " ".join(printed.split())


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_links_lead_somewhere(page):
    for file, anchor in re.findall(r"\]\((?!http)([^)#]*)#?([^)]*)\)", page.read_text()):
        target = page.parent / file if file else page
        assert target.exists()
        if anchor:
            headings = re.findall(r"^#+ (.*)", target.read_text(), re.MULTILINE)
            assert anchor in [re.sub(r"[^\w -]", "", heading.lower()).replace(" ", "-") for heading in headings]
    assert page == PAGES[0] or f"docs/{page.name}" in PAGES[0].read_text()


@pytest.mark.long
@pytest.mark.parametrize("command", ["", *COMMANDS])
def test_help_has_an_example(cli, command):
    text = cli(*command.split(), "--help").stdout
    assert re.search(rf"Examples?:\s+relaymarket {command}", text)
    for subcommand in re.findall(r"^  (\w+) ", text.partition("Commands:")[2], re.MULTILINE) if command else ():
        assert f"relaymarket {command} {subcommand}" in cli(command, subcommand, "-h").stdout.partition("Example")[2]
