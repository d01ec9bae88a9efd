"""The Pyomo models, and the one module that talks to a solver."""
