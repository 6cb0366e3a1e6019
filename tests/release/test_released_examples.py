"""The Python examples in each release's manual print with today's code what they printed then."""

import re
import subprocess

import pytest
from programs import ROOT, free_address
from release.conftest import python_of

BLOCK = re.compile(r"^```python\n(.*?)^```", re.MULTILINE | re.DOTALL)
NUMBER = re.compile(r"-?\d+\.?\d*(?:e[-+]?\d+)?")


def printed_numbers(source, code, folder):
    """The numbers are sorted, since an example's threads print in any order."""
    code = re.sub(r"tcp://127\.0\.0\.1:\d+", free_address(), code)
    printed = subprocess.check_output([*python_of(source), "-c", code], cwd=folder, text=True, timeout=120)
    return sorted(map(float, NUMBER.findall(printed)))


@pytest.mark.long
def test_the_examples_print_the_same_numbers(released_source, tmp_path):
    pages = [released_source / "README.md", *sorted(released_source.glob("docs/*.md"))]
    examples = [code for page in pages for code in BLOCK.findall(page.read_text()) if "relaymarket" in code]
    assert len(examples) >= 4
    for code in examples:
        then = printed_numbers(released_source, code, tmp_path)
        assert printed_numbers(ROOT, code, tmp_path) == pytest.approx(then, rel=1e-9), code
