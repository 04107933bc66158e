"""Settings of the site that `scripts/site` builds from the manual, the tutorials and the docstrings."""

import dataclasses
import reprlib

import mfgsolve as mfg

project, release = "mfgsolve", mfg.__version__
extensions = ["myst_nb", "sphinx.ext.autodoc", "sphinx.ext.napoleon"]
root_doc, include_patterns = "docs/index", ["README.md", "CHANGELOG.md", "docs/*.md", "tutorials/*.ipynb"]
html_theme, html_title, html_show_copyright = "furo", "mfgsolve", False
default_role, myst_heading_anchors, myst_enable_extensions = "code", 3, ["dollarmath"]
myst_dmath_double_inline = True
nb_execution_mode, nb_output_stderr = "off", "remove"
autodoc_typehints, autodoc_member_order, autodoc_inherit_docstrings = "none", "bysource", False
napoleon_use_ivar = True


def with_equations_and_defaults(app, what, name, value, options, lines):
    """Keep the line breaks of an economy's equations, and add a table of its default parameters."""
    if what != "class" or not issubclass(value, mfg.Economy) or value is mfg.Economy:
        return
    for i in reversed(range(1, len(lines))):
        if lines[i].startswith("    ") and not lines[i - 1]:
            lines[i:i] = [".. code-block:: text", ""]
    economy, table = value(), [".. list-table::", "   :header-rows: 1", "", "   * - Parameter", "     - Default"]
    for field in dataclasses.fields(economy):
        table += [f"   * - `{field.name}`", f"     - `{reprlib.repr(getattr(economy, field.name))}`"]
    sections = [i for i, line in enumerate(lines) if line in ("Parameters", "Examples")]
    lines[sections[0] : sections[0]] = [*table, ""]


def without_defaults(app, what, name, value, options, signature, returns):
    """Leave an economy's long signature to that table."""
    return ("", None) if what == "class" and issubclass(value, mfg.Economy) else None


def setup(app):
    app.connect("autodoc-process-docstring", with_equations_and_defaults, priority=100)
    app.connect("autodoc-process-signature", without_defaults)
