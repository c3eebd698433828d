"""`make audit`: does `reliable` tell the truth on problems that no method was designed on?

Read `family` first. The `families` draw random problems, whose answers come from `truths`, and `verdict` holds
each family to the targets. docs/audit.md is the manual.
"""
