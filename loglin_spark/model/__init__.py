"""The fitted model: effects, tests, queries, saving and loading."""
