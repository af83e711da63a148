"""The direct method: hp Radau collocation, solved by IPOPT. Read `_solve.py` first.

    global_search/   finds the valleys of the cost, and descends into each on a coarse mesh
    refinement/      refines the mesh of one valley until the verdict accepts its policy
    programs/        builds and solves the nonlinear program on one mesh, for both of those

`_settings.py` has the thresholds, and `_remedies.py` lists what is tried when the plain method fails.
"""
