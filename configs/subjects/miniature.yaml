# The study in a few seconds, for the tests.
data: {source: digits}
model: {architecture: mlp, widths: [64, 32, 32, 24]}
training: {epochs: 4, lr: 0.01, batch_size: 64}
validation_size: 400
pool_size: 120
attack: {epsilon: 0.1, steps: 2}
