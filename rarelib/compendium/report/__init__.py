"""The static site of a folder of results: `site` fills the templates, and `pages` renders each notebook."""
