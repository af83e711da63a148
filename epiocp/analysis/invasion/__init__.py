"""Invasion numbers: the next-generation method for one strain, at a state where the others are endemic.

1. Find the compartments that carry each strain, the co-infected among them (`_strains.py`).
2. Find the states that the model settles to with the invader's carriers empty (`_residents.py`).
3. Linearise the carriers' equations there, as y' = (F - V) y (`_splitting.py`). F holds the moves of non-carriers into
   the carriers. Flows state them; in equations, the terms (`_terms.py`) are matched with their losses (`_contacts.py`).
4. The invasion number is the spectral radius of F V⁻¹, if that is a threshold for the growth of the carriers.

Read `_invader.py` first, which has steps 2 to 4. The public function is in `_invasion.py`.
"""
