"""Keeping evaluations: checkpoints, saved studies, and ask/tell."""
