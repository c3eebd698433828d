"""The prose, formulas and outputs of a notebook, as HTML that needs no scripts and no network."""

import base64
import copy
import re
from collections.abc import Mapping
from html import escape, unescape
from typing import Any

from latex2mathml.converter import convert_to_element
from markdown_it import MarkdownIt
from mdit_py_plugins.amsmath import amsmath_plugin
from mdit_py_plugins.dollarmath import dollarmath_plugin

PICTURES = ("image/png", "image/svg+xml", "image/jpeg", "image/gif", "image/webp")
_NAMESPACES = {"xmlns": "http://www.w3.org/2000/svg", "xmlns:xlink": "http://www.w3.org/1999/xlink"}
# A terminal's codes: for colours and the cursor, for titles and links, and the short ones.
_ESCAPES = re.compile(r"\x1b(\[[0-?]*[ -/]*[@-~]|\][^\x07\x1b]*(\x07|\x1b\\)|[ -/]*[0-~])")
_TAG = re.compile(r"<!--.*?-->|<(?P<slash>/?)(?P<name>\w+)(\s[^<>]*)?/?>|<", re.DOTALL)
_ATTRIBUTE = re.compile(r"""(\w+)\s*=\s*("[^"]*"|'[^']*'|[^\s>]+)""")
_TAGS = re.compile(
    "a|b|big|blockquote|br|caption|center|code|del|details|div|em|figcaption|figure|font|h[1-6r]|i|img|ins|kbd|li|mark"
    "|ol|p|pre|s|small|span|strong|su[bp]|summary|table|tbody|t[dhrt]|thead|ul?"
)
_ATTRIBUTES = ("align", "alt", "color", "colspan", "height", "href", "id", "name", "rowspan", "src", "width")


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


def _harmless(renderer: Any, tokens: list[Any], index: int, options: Any, env: Any) -> str:
    """Render the HTML in some prose without its comments. Any tag that does more than format is shown as text."""

    def rewrite(found: re.Match[str]) -> str:
        if not _TAGS.fullmatch((found["name"] or "").lower()):
            return "" if found[0].startswith("<!--") else escape(found[0])
        pairs = [(name.lower(), unescape(value.strip("\"'"))) for name, value in _ATTRIBUTE.findall(found[0])]
        kept = [
            f' {name}="{escape(env.get(name, str)(value))}"' for name, value in pairs if is_safe(name, value)
        ]
        return f"<{found['slash']}{found['name']}{''.join(kept)}>"

    def is_safe(name: str, value: str) -> bool:
        return name in _ATTRIBUTES and MARKDOWN.validateLink("".join(filter(str.isprintable, value)))

    return _TAG.sub(rewrite, tokens[index].content)


MARKDOWN = MarkdownIt("commonmark").enable("table")
MARKDOWN.add_render_rule("html_inline", _harmless)
MARKDOWN.add_render_rule("html_block", _harmless)
MARKDOWN.use(
    dollarmath_plugin, double_inline=True, renderer=lambda latex, how: mathml(latex, how["display_mode"])
)
MARKDOWN.use(amsmath_plugin, renderer=lambda latex: mathml(latex, True))


def join_streams(outputs: list[Any]) -> list[Any]:
    """Join printed text, which arrives in pieces that depend on timing."""
    joined: list[Any] = []
    for output in copy.deepcopy(outputs):
        if joined and output.output_type == "stream" and joined[-1].get("name") == output.name:
            joined[-1].text += output.text
        else:
            joined.append(output)
    return joined


def render_output(output: Mapping[str, Any]) -> str:
    """Show an output in the richest of its forms that needs no script."""
    data = output.get("data", {})
    if kind := next((kind for kind in PICTURES if kind in data), None):
        about = output.get("metadata", {}).get(kind, {})
        source, alt = escape(data_url(kind, data[kind])), escape(about.get("alt", "figure"))
        width = f' width="{escape(str(about["width"]))}"' if "width" in about else ""
        caption = f"<figcaption>{alt}</figcaption>" if "alt" in about else ""
        return f'<figure><img src="{source}" alt="{alt}"{width}>{caption}</figure>'
    if "text/html" in data:
        return f'<div class="output scroll">{data["text/html"]}</div>'
    if markdown := data.get("text/markdown") or data.get("text/latex"):
        return f'<div class="output scroll">{MARKDOWN.render(markdown)}</div>'
    error = f"{output['ename']}: {output['evalue']}" if "ename" in output else ""
    text = plain_text(data.get("text/plain") or output.get("text", error))
    kind = "output claim" if re.match(r"(Claim|Erratum) ((NOT )?confirmed|not tested)", text) else "output"
    return f'<pre class="{kind}">{escape(text)}</pre>' if text.strip() else ""


def data_url(kind: str, content: str) -> str:
    """Return the address of a picture as a notebook stores it: SVG as text, and the rest in base 64."""
    if kind == "image/svg+xml" and "<" in content:
        # As an image, SVG can touch nothing else on the page; but then it must name its namespaces.
        attributes = content.partition("<svg")[2].partition(">")[0]
        for name, address in _NAMESPACES.items():
            if not re.search(rf"{name}\s*=", attributes):
                content = content.replace("<svg", f'<svg {name}="{address}"', 1)
        content = base64.b64encode(content.strip().encode()).decode()
    return f"data:{kind};base64,{''.join(content.split())}"


def plain_text(text: str) -> str:
    r"""Return what a terminal would be left showing, without its colours.

    >>> plain_text("\x1b[1;31m10%\x1b[0m\r100%\r\nok?\b!")
    '100%\nok!'
    """
    lines = [line.rstrip("\r").rpartition("\r")[2] for line in _ESCAPES.sub("", text).split("\n")]
    text = "\n".join(lines)
    while (shorter := re.sub(r"[^\n\x08]\x08", "", text)) != text:
        text = shorter
    return text.replace("\b", "")
