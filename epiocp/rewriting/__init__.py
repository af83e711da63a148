"""Problems that are other problems in disguise, restated for the solvers."""
