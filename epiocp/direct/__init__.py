"""The direct method: hp Radau collocation, solved by IPOPT. Read `_solve.py` first.

    global_search/   finds the valleys of the cost, and descends into each on a coarse mesh
    refinement/      refines the mesh of one valley until the verdict accepts its policy
    programs/        builds and solves the nonlinear program on one mesh, for both of those

`_settings.py` has the thresholds, and `_remedies.py` lists what is tried when the plain method fails. `_job.py` is what
every step is handed, and `_failures.py` what an error carries. `_warm.py` resumes from an earlier solution, and
`_between.py` finds the optima between two known ones, for a sweep.

A policy is held in a new record at each stage:

    Candidate        a start: a policy, roughly simulated
    Iterate          where one program ends, with its multipliers
    CoarseSolution   the end of a "descent", which is one coarse program from one start: an iterate, simulated
    Outcome          the end of a "pass", which is one round of refinement: an iterate, with the verdict on it

A "valley" is the basin of one local optimum. `collocation/__init__.py` has the words for meshes, limits and controls.
"""
