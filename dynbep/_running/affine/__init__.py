"""The FBF flow where its field is piecewise affine, which BDF runs with kept factors."""
