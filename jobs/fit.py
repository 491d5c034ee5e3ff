"""`loglin fit` for spark-submit, with the same arguments.

spark-submit jobs/fit.py survey.csv --out out/survey
"""

import sys

from loglin_spark.cli import main

if __name__ == "__main__":
    main(["fit", *sys.argv[1:]])
