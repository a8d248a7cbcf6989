"""Small statistical tools on arrays, which several methods share."""
