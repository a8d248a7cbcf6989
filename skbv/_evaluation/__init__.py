"""Getting values for the points that a method asks for."""
