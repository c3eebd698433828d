"""Turn an executed notebook into the body of a page."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, field
from html import escape
from pathlib import Path
from typing import Any
from urllib.parse import unquote

from pygments import highlight
from pygments.formatters import HtmlFormatter
from pygments.lexers import PythonLexer

from rarelib.compendium.catalogue import read_notebook, saving_cell
from rarelib.compendium.report.markup import MARKDOWN, data_url, join_streams, render_output

_LEXER = PythonLexer()
_FORMATTER = HtmlFormatter(style="friendly")
CODE_STYLE = _FORMATTER.get_style_defs(".highlight")  # the CSS that colours code


@dataclass
class Page:
    """A notebook's title, its body as HTML, and the anchor and text of each of its sections."""

    title: str = ""
    html: str = ""
    sections: list[tuple[str, str]] = field(default_factory=list)


def render(path: Path, ids: Sequence[str], relink: Callable[[str], str]) -> Page:
    """Render the notebook at `path`.

    The cell that saves each of `ids` gets an anchor of that name. `relink` rewrites the links in its prose,
    and one that it makes empty is left as plain text.
    """
    cells = read_notebook(path).cells
    page, parts = Page(), []
    anchors = {id: max(saving_cell(cells, id), 0) for id in ids}
    for position, cell in enumerate(cells):
        parts += [f'<span id="{escape(id)}"></span>' for id, at in anchors.items() if at == position]
        if cell.cell_type == "markdown":
            parts.append(_prose(cell.source, cell.get("attachments", {}), page, relink))
        elif cell.cell_type == "code" and cell.source.strip():
            code = highlight(cell.source, _LEXER, _FORMATTER)
            if {"parameters", "injected-parameters"} & set(cell.metadata.get("tags", ())):
                title = "Parameters" if "parameters" in cell.metadata.tags else "Parameters of this run"
                code = f"<details><summary>{title}</summary>{code}</details>"
            parts += [code, *map(render_output, join_streams(cell.outputs))]
    page.title, page.html = page.title or path.stem, "\n".join(parts)
    return page


def _prose(source: str, attachments: dict[str, Any], page: Page, relink: Callable[[str], str]) -> str:
    def picture(address: str) -> str:
        for kind, content in attachments.get(unquote(address).removeprefix("attachment:"), {}).items():
            return data_url(kind, content)
        return address

    tokens = MARKDOWN.parse(source)
    for previous, token in zip(tokens, tokens[1:], strict=False):
        for child in token.children or ():
            if child.type == "link_open":
                href = relink(str(child.attrs.pop("href")))
                child.attrs |= {"href": href} if href else {}
            elif child.type == "image":
                child.attrs["src"] = picture(str(child.attrs["src"]))
        if previous.type == "heading_open":
            text = "".join(child.content for child in token.children or () if child.type != "html_inline")
            previous.attrs["id"] = anchor = "-".join(text.split())  # As Jupyter names it.
            if previous.tag == "h1" and not page.title:
                page.title = text
            elif previous.tag == "h2":
                page.sections.append((anchor, MARKDOWN.renderInline(token.content)))
    html = MARKDOWN.renderer.render(tokens, MARKDOWN.options, {"src": picture, "href": relink})
    return str(html.replace("<table>", '<div class="scroll"><table>').replace("</table>", "</table></div>"))
