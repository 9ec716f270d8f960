"""Puts the README and the changelog, which lie outside docs/, into the site."""

import re
from pathlib import Path
from typing import Any

from mkdocs.structure.files import File, Files

PAGES = {"README.md": "index.md", "CHANGELOG.md": "CHANGELOG.md"}


def on_files(files: Files, config: Any) -> Files:
    for source, page in PAGES.items():
        text = (Path(__file__).parents[1] / source).read_text("utf-8")
        text = re.sub(r"\[([^]]+)\]\((?!docs/|http|#|CHANGELOG)[^)]+\)", r"\1", text)  # not in the site
        files.append(File.generated(config, page, content=text.replace("](docs/", "](")))
    return files


def on_page_markdown(markdown: str, **_: Any) -> str:
    return markdown.replace("](../CHANGELOG.md", "](CHANGELOG.md")
