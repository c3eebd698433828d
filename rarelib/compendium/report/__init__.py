"""The static site of a folder of results. Read `site` first, which fills the templates.

`pages` renders each notebook, with `markup` for its prose and for what its cells showed.
"""
