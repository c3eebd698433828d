"""Sums of dependent log-normal variables: the papers' estimators, their rivals, exact values and `auto`."""
