"""Routes propose candidates. Only the judge says what one is worth."""
