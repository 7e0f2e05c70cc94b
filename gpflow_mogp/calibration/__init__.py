"""Hides cells from a fit, scores it on them, and sets the width of its intervals."""
