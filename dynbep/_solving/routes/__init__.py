"""Routes propose candidates. Only the verifier says what one is worth."""
