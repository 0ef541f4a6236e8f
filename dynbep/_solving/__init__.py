"""Routes that propose an answer, the estimates of their error, and the certificates that go to the verifier."""
