"""The Hamiltonian at single instants: its value and derivatives, and its minimum between the controls' bounds.

Read `_hamiltonian.py` first, then `_minimum.py`.
"""
