# @package _global_
metrics: [study:mae]
model:
  draws: 32
train:
  steps: 120
  checkpoint_seconds: 0.01
