"""Results, and putting the labels back on."""
