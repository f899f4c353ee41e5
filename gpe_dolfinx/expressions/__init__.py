"""From text or UFL to a formula, which gives values and bounds."""
