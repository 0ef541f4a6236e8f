"""The verifier, which has the last word on every status of `solve`. docs/certificates.md has its proofs.

It solves nothing, and imports nothing from the routes or from `_inner/host`. It evaluates the user's own operators,
proximal maps and projections.
"""
