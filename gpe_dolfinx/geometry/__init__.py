"""Domains, simplices, and their symmetry."""
