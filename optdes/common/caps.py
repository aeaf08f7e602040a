"""Sizes beyond which input is refused at once. docs/limits.md lists them for users."""

PROBLEM_FILE_BYTES = 10 * 2**20
TABLE_FILE_BYTES = 200 * 2**20
EXPRESSION_LENGTH = 20_000
EXPRESSION_DEPTH = 100
EXPONENT = 1_000
PARAMETERS = 500
TERM_PRODUCTS = 50_000
STATES = 50
DOSES = 1_000
PARTS = 100  # of a compound
RESPONSES = 20
FACTORS = 200
LEVELS = 100_000
GRID_POINTS = 10_000_000
GRID_CELLS = 250_000_000  # points times the larger of parameters and factors
PRIOR_NODES = 20_000
MAXIMIN_PARAMETERS = 10
UNIT_SIZE = 10_000
ORDERED_UNIT_SIZE = 200  # each of its observations has coordinates of its own
PLAN_RUNS = 1_000_000
SIMULATIONS = 10_000_000
