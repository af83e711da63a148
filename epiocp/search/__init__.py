"""Global search, given a function that scores points: where to look, and which points mark valleys.

`_sampler.py` does the first, and `_valleys.py` the second. Neither knows what a point stands for. The direct method's
own search, which uses both, is in `direct/global_search/`.
"""
