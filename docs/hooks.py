"""For MkDocs: takes in the pages at the project's root, and renders formulas as MathML,
which needs no script."""

import html
import re
from pathlib import Path
from typing import Any

from latex2mathml.converter import convert
from mkdocs.structure.files import File, Files

_ROOT = Path(__file__).parents[1]
_PAGES = {
    "README.md": "index.md",
    "CONTRIBUTING.md": "contributing.md",
    "CHANGELOG.md": "changelog.md",
}


def on_files(files: Files, config: Any) -> Files:
    for name, page in _PAGES.items():
        files.append(
            File.generated(
                config, page, content=(_ROOT / name).read_text(encoding="utf-8")
            )
        )
    return files


def on_page_markdown(markdown: str, **_: Any) -> str:
    for name, page in _PAGES.items():
        markdown = re.sub(rf"\]\((\.\./)?{re.escape(name)}", f"]({page}", markdown)
    return markdown.replace("](docs/", "](")


def on_page_content(content: str, **_: Any) -> str:
    def render(match: re.Match[str]) -> str:
        return match[1] + convert(
            html.unescape(match[3]), display="block" if match[2] == "[" else "inline"
        )

    return re.sub(
        r'(class="arithmatex">)\\([(\[])(.*?)\\[)\]]', render, content, flags=re.DOTALL
    )
