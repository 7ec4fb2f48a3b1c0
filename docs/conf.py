"""Sphinx's settings. Sphinx-Gallery runs ``examples/`` and writes the tutorials from them."""

import logging
import warnings

import pymc_npsml

# Or else the theme's import makes every library log its details, and Dask does so in any case.
logging.basicConfig()
logging.root.handlers[0].setLevel(logging.WARNING)
# A tutorial shows its warnings without the path of the machine that built it.
warnings.formatwarning = lambda message, category, *_, **__: f"{category.__name__}: {message}\n"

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
    "min_reported_time": float("inf"),  # most of a first run's time is compiling
    "remove_config_comments": True,
    "show_signature": False,
    "write_computation_times": False,
}

html_theme = "furo"
html_title = project
html_static_path = ["manual.css"]
html_css_files = ["manual.css"]
html_show_copyright = False
html_show_sourcelink = False
