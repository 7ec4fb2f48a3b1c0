"""Sphinx's settings. Sphinx-Gallery runs ``examples/`` and writes the tutorials from them."""

import logging

import pymc_npsml

logging.basicConfig()  # or else the theme's import makes every library log its details

project = "pymc-npsml"
release = pymc_npsml.__version__

extensions = [
    "myst_parser",
    "sphinx.ext.autodoc",
    "sphinx.ext.napoleon",
    "sphinx_gallery.gen_gallery",
]
myst_enable_extensions = ["dollarmath"]
myst_heading_anchors = 3

default_role = "py:obj"
add_module_names = False
autodoc_default_options = {"members": True, "inherited-members": "tuple, BaseException"}
autodoc_member_order = "groupwise"
autodoc_typehints = "none"  # the docstrings give the types in a user's words
napoleon_use_ivar = True
napoleon_use_param = False
napoleon_use_rtype = False
toc_object_entries_show_parents = "hide"

sphinx_gallery_conf = {
    "examples_dirs": "../examples",
    "gallery_dirs": "tutorials",
    "filename_pattern": r"\.py$",
    "within_subsection_order": "FileNameSortKey",
    "abort_on_example_error": True,
    "capture_repr": (),  # the scripts print, so that they show the same when run alone
    "download_all_examples": False,
    "remove_config_comments": True,
    "show_signature": False,
    "write_computation_times": False,
}

html_theme = "furo"
html_title = project
html_show_copyright = False
html_show_sourcelink = False
