app_name: flowgp
header: ""
footer: ""
template: |
  flowgp: sparse, fully Bayesian Gaussian-process regression with normalizing flows.

    flowgp [overrides]             one fit, such as: flowgp data=table data.path=my.csv data.target=y
    flowgp -m [overrides]          a sweep, such as: flowgp -m prior=balanced,horseshoe 'flow=glob(*)'
    flowgp resume DIR              finish the fit or sweep in DIR
    flowgp extend DIR [overrides]  add trials to a sweep, such as: 'data.seed=range(40)'
    flowgp status DIR              say what runs where, and how long the rest will take
    flowgp report DIR [DIR ...]    print the comparison table and write DIR/report.html
    flowgp ui                      start the MLflow UI
    flowgp inspect TABLE           show how a table is read
    flowgp predict MODEL TABLE     predict with a saved model
    flowgp plugins [--check NAME]  list the plugins, or check one

  == Groups: choose with group=name ==

  $APP_CONFIG_GROUPS
  method: flow, max_likelihood, mean_field, nuts

  == Config: override with key=value ==
  To see the options of a flow, kernel or prior, name it: flowgp flow=iaf --help
  Code of your own is named as module:name, such as: flow=myflow:Shift data=study:make

  $CONFIG
  Hydra's own flags, such as --cfg job and --config-dir, are under --hydra-help.
