"""Sphinx's settings. The site loads nothing from the network."""

import argparse
from typing import Any

from docutils import nodes
from docutils.parsers.rst import Directive
from docutils.utils.math.latex2mathml import tex2mathml
from sphinx.application import Sphinx

import dcl_jax
from dcl_jax.cli.parser import build_parser

project = html_title = "dcl-jax"
release = dcl_jax.__version__
extensions = ["myst_parser", "sphinx.ext.autodoc", "sphinx.ext.napoleon"]
myst_enable_extensions = ["dollarmath"]
myst_heading_anchors = 3
default_role = "literal"
autodoc_typehints, autodoc_member_order, napoleon_use_ivar = "none", "bysource", True
python_maximum_signature_line_length = 80
html_theme, html_math_renderer = "furo", "mathml"
html_static_path, html_css_files = ["static"], ["site.css"]
html_show_copyright = False


class CommandHelp(Directive):
    """Each command's --help."""

    def run(self) -> list[nodes.Node]:
        (commands,) = (
            each for each in build_parser()._actions if isinstance(each, argparse._SubParsersAction)
        )
        texts = (each.format_help() for each in commands.choices.values())
        return [nodes.literal_block(text, text, language="text") for text in texts]


def write_mathml(writer: Any, node: nodes.Element) -> None:
    """Browsers draw MathML themselves, where MathJax would have to be fetched."""
    is_block = isinstance(node, nodes.math_block)
    formula = tex2mathml(node.astext(), as_block=is_block)
    writer.body.append(f'<div class="formula">{formula}</div>' if is_block else formula)
    raise nodes.SkipNode


def setup(app: Sphinx) -> None:
    app.add_directive("command-help", CommandHelp)
    app.add_html_math_renderer("mathml", (write_mathml, None), (write_mathml, None))
