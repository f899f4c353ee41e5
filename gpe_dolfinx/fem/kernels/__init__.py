"""The compiled passes over cells and patches."""
