_target_: hydra_plugins.flowgp_sweeper.TuneSweeper
params: null  # overrides that every trial gets, as `key: values`
grids: null  # a list of further such mappings; the sweep is the union of their grids
baselines: null  # a list of mappings that run beside each grid; overrides do not replace them
