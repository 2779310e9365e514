"""Summaries, tables, broom's verbs, and the numbers behind the plots of a fit."""
