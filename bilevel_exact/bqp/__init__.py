"""Branch and bound for binary quadratic programs: the x in {-1, 1}ⁿ at which x'Qx is small.

Two tasks use it: finding the worst vertex of a linear model (problem/inner/vertices.py), and
closing the sweep's steps when the model has many terms (solver/engines/bqp.py).

    tree          the program, its root bound, and searches that can be paused and split
    kernel        the compiled branching
    mixing        the semidefinite relaxation, which guides it
    enumeration   what ends a node: a list of its x, by a triangular factor
    tabu          a local search, which finds small values sooner and proves nothing
"""
