# @package _global_
# Compares a new flow with the built-in ones: flowgp -m experiment=flow_benchmark flow=myflow:Shift
train:
  evidence_steps: 50

hydra:
  sweeper:
    params:
      data: correlated,interchangeable,high_dimensional,diabetes
      data.seed: range(3)  # with two, Student's t asks for a difference of 13 standard errors
    baselines:
      - flow: sylvester,planar,radial,iaf
      - flow.layers: 0
