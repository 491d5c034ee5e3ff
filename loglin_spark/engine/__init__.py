"""Where work runs. No other part of the package imports pyspark."""
