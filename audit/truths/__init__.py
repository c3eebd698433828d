"""Answers from closed forms and quadrature. Nothing here imports rarelib."""
