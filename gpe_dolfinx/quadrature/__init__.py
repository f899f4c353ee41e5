"""Integrating a rough potential over cells."""
