"""MkDocs hooks. They let the pages stay plain Markdown, which reads as well in a clone as on the site."""

import logging
import posixpath
import re
from pathlib import Path

from mkdocs.config.defaults import MkDocsConfig
from mkdocs.structure.files import File, Files, InclusionLevel
from mkdocs.structure.pages import Page
from pygments.formatters import HtmlFormatter

ROOT = Path(__file__).parents[2]
_OUTSIDE = "project/"  # where the site keeps the files from outside docs/ that a page links to
_LINK = re.compile(r"(?<=\]\()(?![a-z]+:)[^)#\s]+")
_SAVED_BLOCK = re.compile(r"(?m)^```(\w+) (\S+)$")
_TABLE = re.compile(r"(?m)(?:^\|.*\n)+")
_NAME_IN_ROW = re.compile(r"(?m)(?<=^\| )`([\w.]+)`")
_FETCHED = re.compile(r"""(?:\bsrc=|<link\b[^>]*\bhref=|\burl\(|@import\s+)["']?((?:https?:)?//[^"')\s]+)""")

log = logging.getLogger("mkdocs.hooks")


def on_config(config: MkDocsConfig) -> None:
    config.theme.static_templates.discard("404.html")  # its links need the site's address, which is not known


def on_files(files: Files, config: MkDocsConfig) -> Files:
    """Make a page of each file outside docs/ that is linked to, such as an example or CONTRIBUTING.md."""
    waiting = list(files.documentation_pages())
    while waiting:
        page = waiting.pop()
        for link in _LINK.findall(page.content_string):
            path = _target(page, link)
            if (ROOT / path).is_file() and files.get_file_from_path(_uri(path)) is None:
                added = File.generated(config, _uri(path), content=_as_page(path), inclusion=InclusionLevel.NOT_IN_NAV)
                files.append(added)
                waiting.append(added)
    files.append(File.generated(config, "pygments.css", content=HtmlFormatter().get_style_defs(".highlight")))
    return files


def on_page_markdown(markdown: str, page: Page, **_: object) -> str:
    folder = posixpath.dirname(page.file.src_uri)
    markdown = _LINK.sub(lambda link: posixpath.relpath(_uri(_target(page.file, link[0])), folder or "."), markdown)
    markdown = _SAVED_BLOCK.sub(r'```\1 title="\2"', markdown)
    return _TABLE.sub(_with_docstrings, markdown) if page.file.src_uri == "api.md" else markdown


def on_post_build(config: MkDocsConfig) -> None:
    """A hospital's network may be closed, and a reader's visit is nobody else's business."""
    for path in Path(config.site_dir).rglob("*"):
        if path.suffix in (".html", ".css"):
            for address in _FETCHED.findall(path.read_text(encoding="utf-8")):
                log.warning("%s would fetch %s from another host.", path.name, address)


def _target(page: File, link: str) -> str:
    """The path of a linked file in the repository."""
    uri = page.src_uri
    source = uri.removeprefix(_OUTSIDE) if uri.startswith(_OUTSIDE) else f"docs/{uri}"
    return posixpath.normpath(posixpath.join(posixpath.dirname(source), link))


def _uri(path: str) -> str:
    if path.startswith("docs/"):
        return path.removeprefix("docs/")
    return f"{_OUTSIDE}{path.removesuffix('.md')}.md"


def _as_page(path: str) -> str:
    text, language = (ROOT / path).read_text(encoding="utf-8"), Path(path).suffix[1:]
    return text if language == "md" else f"# {path}\n\n````{language}\n{text}````\n"


def _with_docstrings(table: re.Match[str]) -> str:
    """Link the names in a table's first column, and put their docstrings under it."""
    docstrings = (f"\n::: {name}\n" for name in _NAME_IN_ROW.findall(table[0]))
    return _NAME_IN_ROW.sub(lambda name: f"[`{name[1]}`][{name[1]}]", table[0]) + "".join(docstrings)
