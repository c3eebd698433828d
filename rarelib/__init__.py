"""Rare-event Monte Carlo with error bars that can be trusted."""
