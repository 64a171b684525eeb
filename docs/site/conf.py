"""Sphinx's settings. The site needs no network, to build or to read."""

import inspect
import re

from bayesfd import __version__

project, release = "bayesfd", __version__
extensions = ["myst_nb", "sphinx.ext.autodoc", "sphinx.ext.napoleon"]

html_theme = "furo"
html_title = f"bayesfd {release}"
html_show_copyright = html_copy_source = False
html_static_path, html_css_files = ["static"], ["site.css"]

myst_heading_anchors = 4
nb_execution_mode = "off"
nb_merge_streams = True
highlight_language = "none"
smartquotes_action = "D"  # dashes only: the quotes of "map" are code

default_role = "literal"
add_module_names = False
autodoc_member_order = "bysource"
autodoc_type_aliases = {"Array": "Array", "InferenceData": "InferenceData"}
autodoc_inherit_docstrings = False
maximum_signature_line_length = 88
toc_object_entries_show_parents = "hide"
napoleon_google_docstring = napoleon_use_param = False
napoleon_custom_sections = [("Attributes", "params_style")]
python_use_unqualified_type_names = True


def setup(app):
    app.connect("autodoc-process-signature", _as_written)
    app.connect("autodoc-process-docstring", _keep_colons, priority=400)


def _keep_colons(app, what, name, obj, options, lines):
    """Napoleon takes what is before a colon in a property's first line for its type."""
    if what == "property":
        lines.insert(0, "\\ ")


def _as_written(app, what, name, obj, options, signature, returns):
    """Annotations as the source has them, since aliases such as `Data` are long when resolved."""
    if signature is None or what == "exception":
        return None
    if what == "class" and ("._" in name or name == "bayesfd.Fit"):
        return "", None  # users do not make these
    written = inspect.signature(obj)
    parameters = [p for p in written.parameters.values() if p.name not in ("self", "cls")]

    def text(annotation):
        words = annotation if isinstance(annotation, str) else inspect.formatannotation(annotation)
        return re.sub(r"\b(_|(bayesfd|os)\.(\w+\.)*)", "", words)

    class Text(str):
        __repr__ = str.__str__

    shown = inspect.Signature([p.replace(annotation=Text(text(p.annotation))) for p in parameters])
    return str(shown), None if what == "class" else text(written.return_annotation)
