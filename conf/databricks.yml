# Two serverless jobs, which run the notebooks with their widgets as parameters. From this folder:
#
#     databricks bundle deploy
#     databricks bundle run fit --params data=main.surveys.answers,out=/Volumes/main/surveys/models/answers
#
# The notebooks install the package from the synced sources, and leave the platform's pyspark alone.
# Environment version 1 has Python 3.10, which is too old. Any later one will do.

bundle:
  name: loglin-spark

sync:
  paths:
    - ..

resources:
  jobs:
    fit:
      name: loglin fit
      parameters:
        - { name: data, default: "" }
        - { name: out, default: "" }
      environments:
        - environment_key: loglin
          spec:
            environment_version: "4"
      tasks:
        - task_key: fit
          environment_key: loglin
          notebook_task:
            notebook_path: ../notebooks/first_fit.py
    countries:
      name: loglin countries
      parameters:
        - { name: data, default: "" }
        - { name: by, default: country }
        - { name: out, default: "" }
      environments:
        - environment_key: loglin
          spec:
            environment_version: "4"
      tasks:
        - task_key: countries
          environment_key: loglin
          notebook_task:
            notebook_path: ../notebooks/countries.py
