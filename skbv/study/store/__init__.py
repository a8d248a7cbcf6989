"""The file in which checkpoints and studies are kept."""
