"""Before any optimiser runs: simulate simple policies in one batch, and take the starts and the scales from them.

1. `_scan.py` finds how far each control and free value is worth moving.
2. `_designs.py` spreads simple policies over those ranges.
3. `_screen.py` simulates and ranks them.
4. `_starts.py` takes a start from each valley that they show, and `_sizes.py` the units of the programs.

Read `_first_screen.py` first: it takes steps 1 to 3.
"""
