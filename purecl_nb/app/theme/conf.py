"""Sphinx settings for the sites that `purecl_nb.app.site` builds."""

project = "purecl-nb"
language = "en"
extensions = ["myst_nb", "sphinx.ext.autodoc", "sphinx.ext.napoleon"]

myst_enable_extensions = ["amsmath", "dollarmath"]
myst_heading_anchors = 3
nb_execution_mode = "off"
nb_render_markdown_format = "myst"
nb_code_prompt_show = "Show the code"
nb_code_prompt_hide = "Hide the code"
suppress_warnings = ["mystnb.unknown_mime_type"]
mathjax_path = "tex-svg-full.js"

autodoc_member_order = "bysource"
autodoc_typehints = "none"
default_role = "code"
napoleon_attr_annotations = False
napoleon_custom_sections = ["Returns"]  # as prose, and not as a list of types
napoleon_use_ivar = True
napoleon_use_param = False  # which would repeat the text of "a, b" under each name

html_theme = "furo"
html_title = "purecl-nb"
html_static_path = ["static"]
html_css_files = ["report.css"]
html_js_files = ["report.js"]
html_copy_source = False
html_show_copyright = False
html_show_search_summary = False  # it fetches pages, which fails without a server
