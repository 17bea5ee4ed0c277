app_name: flowgp
header: ""
footer: ""
template: |
  flowgp fits a sparse Bayesian Gaussian-process regression: it finds which columns of a table
  matter for a target, and predicts with uncertainty.

  == Examples ==

    flowgp                                            fit the built-in diabetes table
    flowgp data=table data.path=my.csv data.target=y  fit your own table
    flowgp -m prior=balanced,horseshoe seed=0,1,2     run all six combinations, and compare them

  == Commands ==

    flowgp [overrides]             run one fit; an override is key=value, with the keys below
    flowgp -m [overrides]          run a sweep: one fit, or trial, for each combination of values
    flowgp inspect TABLE           show how a table is read, before you fit it
    flowgp predict MODEL TABLE     predict new rows with a fit's model.flowgp
    flowgp report DIR [DIR ...]    print the comparison table and write DIR/report.html
    flowgp status DIR              show what is running, and the time left
    flowgp resume DIR              finish an interrupted fit or sweep
    flowgp extend DIR [overrides]  add trials to a sweep, such as 'data.seed=range(40)'
    flowgp score DIR metrics=[..]  add a metric to finished trials, without fitting
    flowgp rerun DIR TRIAL         fit one trial again in this process, to debug it
    flowgp ui [DIR]                browse the runs in MLflow
    flowgp plugins [--check NAME]  list the flows and other plugins, or check one

  DIR is the folder that a fit or sweep has written, by default under outputs/.
  Each command has its own help, as in: flowgp predict --help

  == Groups: choose with group=name, such as flow=iaf ==

  $APP_CONFIG_GROUPS
  Your own code is named as module:name, such as flow=myflow:Shift or data=study:make

  == Keys: override with key=value, such as train.steps=500 ==
  method is one of: flow, mean_field, max_likelihood, nuts, or a baseline as module:Estimator

  $CONFIG
  What each key means, and its values: docs/reference/config.md in flowgp's repository.
  The options of a flow, kernel, prior or data set: flowgp data=table flow=iaf --help
  Hydra's own flags, such as --cfg job and --config-dir: flowgp --hydra-help
