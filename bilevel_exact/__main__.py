"""`python -m bilevel_exact` is the command `bilevel-exact`."""

from bilevel_exact.cli import main

if __name__ == "__main__":
    main()
