"""Minimising the energy on one mesh."""
