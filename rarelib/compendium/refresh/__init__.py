"""`make refresh`, for those who edit the compendium.

`__main__` runs the notebooks, `rewrite` brings their results into the checkout, and `pairs` says what a
committed notebook looks like.
"""
