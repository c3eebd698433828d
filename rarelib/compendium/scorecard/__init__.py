"""Our numbers beside the published ones and the truth.

Read `rule` first, which says when two numbers agree. `verdicts` judges one number, and `card` a whole folder.
"""
