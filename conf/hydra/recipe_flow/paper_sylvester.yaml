# @package _global_
# What recipe=paper sets only when the flow is Sylvester.
flow:
  rank: null
  reflections: 5
  init: uniform
