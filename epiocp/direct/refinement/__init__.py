"""Mesh refinement, until the verdict accepts a policy. Read `_refine.py` first, and then `_remesh.py`.

_refine.py       the loop: solve, judge, keep the best, and stop or remesh
_outcome.py      the result of a pass, and `_stopping.py` the rules that end the loop
_forms.py        whether a pass solves the full program or the reduced one
_curves.py       the policy that is judged, with `_sharing.py` for a limit that many controls share
_remesh.py       the next layout, which takes the steps below
_estimate.py     where the error is
_marking.py      which intervals are cut, and `_first_mesh.py` where the first ones lie
_switches.py     where the controls switch, and which switches move
_path_checks.py  where the path constraints are checked
_assembly.py     the `Layout` that follows from those choices
"""
