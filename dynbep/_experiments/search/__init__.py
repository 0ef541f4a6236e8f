"""A search for problems on which a scheme fails, among rotations and scalings of the plane."""
