data: {source: digits}
model: {architecture: mlp, widths: [64, 128, 64, 32]}
training: {epochs: 20, lr: 0.01, batch_size: 64}
validation_size: 600
pool_size: 600
attack: {epsilon: 0.1}
conditions: [clean, adversarial]
