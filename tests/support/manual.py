"""Follows a page of the manual as its reader would."""

import re
import shlex
import subprocess
import sys

import pytest
from processes import WARM_PYTHON

NUMBER = re.compile(r"(-?\d+(?:,\d{3})*(?:\.\d+)?)")


def blocks(page, language):
    return re.findall(rf"^```{language}\n(.*?)^```", page.read_text(), re.M | re.S)


def says(printed, shown):
    """Whether the output has the words that are shown, with figures near theirs, as on another machine."""
    words = NUMBER.split(" ".join(shown.split()))
    pattern = NUMBER.pattern.join(map(re.escape, words[::2]))
    expected = pytest.approx([float(each.replace(",", "")) for each in words[1::2]], rel=0.15)
    return any(
        [float(each.replace(",", "")) for each in found.groups()] == expected
        for found in re.finditer(pattern, " ".join(printed.split()))
    )


def follow(page, folder, environment=None):
    """Save the files that the page says to save, and run its `console` blocks, which must print as shown.

    `sh` blocks need the reader's own files or services, and are left out.
    """
    python = [sys.executable] if environment else WARM_PYTHON
    for name, code in re.findall(r"as\s+`(\w+\.py)`:\n\n```python\n(.*?)^```", page.read_text(), re.M | re.S):
        (folder / name).write_text(code)
    for command, shown in re.findall(r"^\$ (.*)\n((?:[^$].*\n)*)", "".join(blocks(page, "console")), re.M):
        script = f'aggregator() {{ {shlex.join(python)} -m aggregator "$@"; }}\n{command}'
        done = subprocess.run(
            ["sh", "-ec", script], cwd=folder, env=environment, capture_output=True, text=True
        )
        assert done.returncode == 0, done.stderr
        assert says(done.stdout, shown), done.stdout
