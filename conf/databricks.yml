# Two serverless jobs, which run the notebooks with their widgets as parameters. From this folder:
#
#     databricks bundle deploy
#     databricks bundle run fit --params data=main.surveys.answers,out=/Volumes/main/surveys/models/answers
#
# The notebooks install the package from the synced sources, and leave the platform's pyspark alone.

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
      tasks:
        - task_key: fit
          notebook_task:
            notebook_path: ../notebooks/first_fit.py
    countries:
      name: loglin countries
      parameters:
        - { name: data, default: "" }
        - { name: by, default: country }
        - { name: out, default: "" }
      tasks:
        - task_key: countries
          notebook_task:
            notebook_path: ../notebooks/countries.py
