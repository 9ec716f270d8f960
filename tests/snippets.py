"""Runs the snippets of a page in order. `python -m tests.snippets` rewrites the outputs and plots shown.

A `python` or `sh` block is run, and a `text` block right after it is its output.
"""

import os
import re
import shutil
import subprocess
import sys
import tempfile
import zipfile
from pathlib import Path

from tests.datasets import FLIGHTS

ROOT = Path(__file__).parents[1]
PAGES = sorted([*ROOT.glob("*.md"), *ROOT.glob("docs/*.md")])
SNIPPET = re.compile(
    r"^```(python|sh)\n((?:(?!```).*\n)*)```\n(?:\n```text\n((?:(?!```).*\n)*)```\n)?", re.MULTILINE
)
NEEDS_BROKER = ("kafka.md", "messages.md")  # these run in tests/kafka
_BETWEEN = "\f\n"
_DRIVER = f"""
import subprocess, sys
def run(language, code, names={{"__name__": "__main__"}}):
    if language == "python":
        exec(compile(code, "snippet", "exec"), names)
    else:
        subprocess.run(["bash", "-euo", "pipefail", "-c", code], check=True)
    print(end={_BETWEEN!r}, flush=True)
"""


def blocks(page, language):
    return [match[2] for match in SNIPPET.finditer((ROOT / page).read_text("utf-8")) if match[1] == language]


def snippets(page):
    """Those that can run without a broker."""
    found = SNIPPET.finditer(page.read_text("utf-8"))
    return [] if page.name in NEEDS_BROKER else [m for m in found if "iboss-stream consume" not in m[2]]


def with_flights(folder):
    with zipfile.ZipFile(FLIGHTS) as archive:
        archive.extract("flights.csv", folder)
    return Path(folder)


def run(command, folder):
    env = {**os.environ, "PATH": f"{Path(sys.executable).parent}{os.pathsep}{os.environ['PATH']}"}
    done = subprocess.run(command, cwd=folder, env=env, capture_output=True, encoding="utf-8", timeout=600)
    assert done.returncode == 0, done.stderr
    return done.stdout


def outputs(page, folder):
    """What each snippet prints."""
    calls = "".join(f"run({match[1]!r}, {match[2]!r})\n" for match in snippets(page))
    return run([sys.executable, "-X", "utf8", "-c", _DRIVER + calls], folder).split(_BETWEEN)[:-1]


def refresh(page):
    text = page.read_text("utf-8")
    with tempfile.TemporaryDirectory() as folder:
        for match, output in reversed(
            list(zip(snippets(page), outputs(page, with_flights(folder)), strict=True))
        ):
            if match[3] is not None:
                text = text[: match.start(3)] + output.rstrip("\n") + "\n" + text[match.end(3) :]
        for plot in Path(folder).glob("*.png"):
            if f"img/{plot.name}" in text:
                shutil.copy(plot, ROOT / "docs" / "img")
    page.write_text(text, "utf-8")


if __name__ == "__main__":
    for each in [Path(name) for name in sys.argv[1:]] or filter(snippets, PAGES):
        refresh(each)
