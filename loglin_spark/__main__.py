"""`python -m loglin_spark` is `loglin`."""

from loglin_spark.cli import main

main()
