"""The manual's site. It loads nothing from the network, so it works from a folder."""

import shutil
from pathlib import Path

from docutils import nodes
from latex2mathml.converter import convert

project = "hpvjax"
extensions = ["myst_nb", "sphinx.ext.autodoc", "sphinx.ext.napoleon"]
exclude_patterns = ["_build", "**/.ipynb_checkpoints", "jupyter_execute"]
html_theme, html_title = "furo", "hpvjax"
html_show_copyright = html_copy_source = False
html_static_path, html_css_files = ["site.css"], ["site.css"]
html_math_renderer = "mathml"
default_role = "code"
myst_enable_extensions, myst_heading_anchors = ["dollarmath"], 3
nb_execution_mode = "off"  # the slow tests run them
autodoc_typehints, autodoc_member_order = "none", "bysource"
napoleon_use_ivar = True


def as_mathml(display: str) -> tuple:
    """Browsers draw MathML themselves, where MathJax would come from a server."""

    def visit(writer, node: nodes.Element) -> None:
        tag = "div" if display == "block" else "span"
        math = convert(node.astext(), display=display)
        writer.body.append(f'<{tag} class="equation">{math}</{tag}>')
        raise nodes.SkipNode

    return visit, None


def copy_notebooks(app, config) -> None:
    """Sphinx reads only what is under docs/, so it gets copies whose links start from there."""
    copies = Path(app.srcdir, "notebooks")
    shutil.rmtree(copies, ignore_errors=True)
    copies.mkdir()
    for notebook in Path(app.srcdir).parent.glob("notebooks/*.ipynb"):
        text = notebook.read_text("utf-8").replace("](../docs/", "](../")
        (copies / notebook.name).write_text(text, "utf-8")


def link_to_copies(app, page: str, source: list[str]) -> None:
    """A page links to the original, so that the link also works in the repository."""
    if page == "changelog":
        text = Path(app.srcdir).with_name("CHANGELOG.md").read_text("utf-8")
        source[0] = text.replace("](docs/", "](")
    source[0] = source[0].replace("](../notebooks/", "](notebooks/")
    source[0] = source[0].replace("](../CHANGELOG.md", "](changelog.md")


def setup(app) -> None:
    app.connect("config-inited", copy_notebooks)
    app.connect("source-read", link_to_copies)
    app.add_html_math_renderer("mathml", as_mathml("inline"), as_mathml("block"))
