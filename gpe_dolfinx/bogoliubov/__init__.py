"""Bogoliubov modes: a goal of the adaptive loop, and its results."""
