# @package _global_
# The schema's own defaults: see flowgp/config/fit.py.
recipe: default
