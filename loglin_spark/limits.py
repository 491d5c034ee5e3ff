"""Sizes past which a request is refused. docs/limits.md lists them."""

VARIABLES = 5_000
LEVELS = 1_000
PARAMETERS = 500_000
FORMULA_CHARACTERS = 200_000
TERM_CELLS = 2**22
