"""Steps chosen from the data: along each input's axis, and along joint directions."""
