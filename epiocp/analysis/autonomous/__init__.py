"""A model with time and the controls held still, and its spectrum at a state of rest."""
