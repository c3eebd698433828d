"""Markdown and LaTeX as HTML that needs no scripts and no network: maths becomes MathML."""

import re
from html import escape
from typing import Any

from latex2mathml.converter import convert_to_element
from markdown_it import MarkdownIt
from mdit_py_plugins.amsmath import amsmath_plugin
from mdit_py_plugins.dollarmath import dollarmath_plugin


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


MARKDOWN = (
    MarkdownIt("commonmark", {"html": False})
    .enable("table")
    .use(
        dollarmath_plugin, double_inline=True, renderer=lambda latex, how: mathml(latex, how["display_mode"])
    )
    .use(amsmath_plugin, renderer=lambda latex: mathml(latex, True))
)
