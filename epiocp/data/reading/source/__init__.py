"""Step 1: open the source, and give its text in blocks of whole rows. Read `_open.py` first."""
