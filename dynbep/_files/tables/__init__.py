"""From the tables of a problem file to the sets, functions and problem that they describe."""
