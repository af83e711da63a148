"""A problem and a mesh become a nonlinear program, and back."""
