"""Routes that propose an answer, and the judge that decides on it."""
