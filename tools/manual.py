"""MkDocs hooks: the README as the first page, the models' help as a page, and equations as MathML.

Browsers render MathML themselves, so the site needs no script from elsewhere.
"""

import inspect
import re
from collections.abc import Iterator
from pathlib import Path
from typing import Any

from latex2mathml.converter import convert
from mkdocs.structure.files import File

from qjax import simulate
from qjax._engine import Model
from qjax.models import catalogue

_MODELS_GO_HERE = "<!-- every model -->"
_SECTION = re.compile(r"^(Arguments|Results|Examples|Source):\n((?:    .*\n?)+)", re.MULTILINE)


def _section(match: re.Match[str]) -> str:
    """Return one section of a model's help, as matched by `_SECTION`, in Markdown."""
    heading = match[1]
    body = inspect.cleandoc("\n" + match[2])
    if heading == "Examples":
        return f"```pycon\n{body}\n```\n"
    entries = body.replace("\n    ", " ").replace("<", "&lt;")
    if heading == "Source":
        return f"**Source.** {entries}\n"
    bullets = re.sub(r"^(\w+):", r"- `\1`:", entries, flags=re.MULTILINE)
    return f"**{heading}**\n\n{bullets}\n"


def _entries() -> Iterator[str]:
    """Yield the help of each model and each simulator, in Markdown."""
    simulators = [found for found in vars(simulate).values() if isinstance(found, Model)]
    for model in [*catalogue().values(), *simulators]:
        call = f"qjax.{model.name}{inspect.signature(model)}"
        yield f"## `{model.name}`\n\n`{call}`\n\n{_SECTION.sub(_section, model.__doc__ or '')}"


def on_files(files: Any, config: Any) -> Any:
    """Return the site's files with the README added as its first page."""
    readme = Path(config.config_file_path).with_name("README.md").read_text("utf-8")
    readme = re.sub(r"\[([^]]*)\]\((?!docs/|https:)[^)]*\)", r"\1", readme)  # files that are not in the site
    files.append(File.generated(config, "index.md", content=readme.replace("](docs/", "](")))
    return files


def _equation(match: re.Match[str]) -> str:
    """Return the matched LaTeX as a block of MathML."""
    return f'<div style="overflow-x: auto; margin: 1em 0">{convert(match[1], display="block")}</div>'


def on_page_markdown(markdown: str, **_: Any) -> str:
    """Return a page with the models' help filled in, links to the README redirected, and equations rendered."""
    if _MODELS_GO_HERE in markdown:
        markdown = markdown.replace(_MODELS_GO_HERE, "\n\n".join(_entries()))
    markdown = markdown.replace("](../README.md", "](index.md")
    return re.sub(r"^\$\$(.+)\$\$$", _equation, markdown, flags=re.MULTILINE)
