"""Turn an executed notebook into HTML that needs no scripts and no network: maths becomes MathML."""

import copy
import json
import re
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field
from html import escape
from pathlib import Path
from typing import Any

import nbformat
from latex2mathml.converter import convert_to_element
from markdown_it import MarkdownIt
from mdit_py_plugins.amsmath import amsmath_plugin
from mdit_py_plugins.dollarmath import dollarmath_plugin
from pygments import highlight
from pygments.formatters import HtmlFormatter
from pygments.lexers import PythonLexer


@dataclass
class Page:
    """A notebook's title, its body as HTML, and the anchor and text of each of its sections."""

    title: str = ""
    html: str = ""
    sections: list[tuple[str, str]] = field(default_factory=list)


def render(path: Path, ids: Sequence[str], relink: Callable[[str], str]) -> Page:
    """Render the notebook at `path`.

    The cell that saves each of `ids` gets an anchor of that name. `relink` rewrites the links in its prose.
    """
    try:
        cells = json.loads(path.read_text(encoding="utf-8"))["cells"]
    except (ValueError, KeyError, TypeError) as error:
        raise ValueError(f"cannot read {path} as a notebook: {error}") from None
    page, parts = Page(), []
    anchors = {id: _saving_cell(cells, id) for id in ids}
    for position, cell in enumerate(cells):
        source = "".join(cell["source"])
        parts += [f'<span id="{escape(id)}"></span>' for id, at in anchors.items() if at == position]
        if cell["cell_type"] == "markdown":
            parts.append(_prose(source, page, relink))
        elif cell["cell_type"] == "code" and source.strip():
            code = highlight(source, _LEXER, _FORMATTER)
            if {"parameters", "injected-parameters"} & set(cell["metadata"].get("tags", ())):
                title = "Parameters" if "parameters" in cell["metadata"]["tags"] else "Parameters of this run"
                code = f"<details><summary>{title}</summary>{code}</details>"
            parts += [code, *map(_output, join_streams(nbformat.from_dict(cell["outputs"])))]
    page.title, page.html = page.title or path.stem, "\n".join(parts)
    return page


def code_style() -> str:
    """Return the CSS that colours code."""
    return str(_FORMATTER.get_style_defs(".highlight"))


def mathml(latex: str, display: bool = False) -> str:
    """Return a formula as MathML, or as its source where the converter cannot read it."""
    try:
        root = convert_to_element(_portable(latex), display="block" if display else "inline")
    except Exception:  # The converter's errors have no common base.
        return f'<code class="latex">{escape(latex)}</code>'
    return _markup(root)


def _portable(latex: str) -> str:
    """Respell what the converter lacks, and the styled digit that Chromium would show plain."""
    latex = latex.replace(r"\mathbf{1}", "𝟏").replace(r"\mathbb{1}", "𝟙")
    return re.sub(r"\\(begin|end)\{aligned\}", r"\\\1{align*}", latex)


def _markup(element: Any) -> str:
    """Serialise the converter's tree, whose text holds character references but is otherwise unescaped."""
    if element.tag == "mi" and re.fullmatch("[a-z]{2,}", element.text or ""):
        element.set("class", "function")  # Browsers put no space around ln or exp.
    attributes = "".join(f' {name}="{escape(value)}"' for name, value in element.attrib.items())
    text = re.sub(r"&amp;(#x[0-9A-Fa-f]+;)", r"&\1", escape(element.text or ""))
    return f"<{element.tag}{attributes}>{text}{''.join(map(_markup, element))}</{element.tag}>"


def _saving_cell(cells: list[Any], id: str) -> int:
    code = [(i, "".join(cell["source"])) for i, cell in enumerate(cells) if cell["cell_type"] == "code"]
    for pattern in (rf"save_\w+\(\s*[\"']{re.escape(id)}[\"']", rf"[\"']{re.escape(id)}[\"']"):
        for position, source in code:
            if re.search(pattern, source):
                return position
    return 0


def _prose(source: str, page: Page, relink: Callable[[str], str]) -> str:
    tokens = _MARKDOWN.parse(source)
    for previous, token in zip(tokens, tokens[1:], strict=False):
        for child in token.children or ():
            if child.type == "link_open":
                child.attrs["href"] = relink(str(child.attrs["href"]))
        if previous.type == "heading_open":
            text = "".join(child.content for child in token.children or ())
            previous.attrs["id"] = anchor = "-".join(text.split())  # As Jupyter names it.
            if previous.tag == "h1" and not page.title:
                page.title = text
            elif previous.tag == "h2":
                page.sections.append((anchor, _MARKDOWN.renderInline(token.content)))
    html = _MARKDOWN.renderer.render(tokens, _MARKDOWN.options, {})
    return str(html.replace("<table>", '<div class="scroll"><table>').replace("</table>", "</table></div>"))


def join_streams(outputs: list[Any]) -> list[Any]:
    """Join printed text, which arrives in pieces that depend on timing."""
    joined: list[Any] = []
    for output in copy.deepcopy(outputs):
        if joined and output.output_type == "stream" and joined[-1].get("name") == output.name:
            joined[-1].text += output.text
        else:
            joined.append(output)
    return joined


def _output(output: dict[str, Any]) -> str:
    data = {kind: "".join(value) for kind, value in output.get("data", {}).items() if "json" not in kind}
    if "image/png" in data:
        about = output.get("metadata", {}).get("image/png", {})
        source, alt = escape(data["image/png"].strip()), escape(about.get("alt", "figure"))
        width = f' width="{int(about["width"])}"' if "width" in about else ""
        caption = f"<figcaption>{alt}</figcaption>" if "alt" in about else ""
        return f'<figure><img src="data:image/png;base64,{source}" alt="{alt}"{width}>{caption}</figure>'
    if "text/html" in data:
        return f'<div class="output scroll">{data["text/html"]}</div>'
    if markdown := data.get("text/markdown") or data.get("text/latex"):
        return f'<div class="output scroll">{_MARKDOWN.render(markdown)}</div>'
    text = data.get("text/plain") or "".join(output.get("text", output.get("evalue", "")))
    kind = "output claim" if re.match(r"(Claim|Erratum) ((NOT )?confirmed|not tested)", text) else "output"
    return f'<pre class="{kind}">{escape(text)}</pre>' if text.strip() else ""


_LEXER, _FORMATTER = PythonLexer(), HtmlFormatter(style="friendly")
_MARKDOWN = (
    MarkdownIt("commonmark", {"html": False})
    .enable("table")
    .use(
        dollarmath_plugin, double_inline=True, renderer=lambda latex, how: mathml(latex, how["display_mode"])
    )
    .use(amsmath_plugin, renderer=lambda latex: mathml(latex, True))
)
