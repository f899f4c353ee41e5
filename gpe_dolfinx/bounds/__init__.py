"""Guaranteed bounds on the least energy. docs/certify.md has the proof."""
