data: {source: mnist-5k}
model: {architecture: vit}
training: {epochs: 20, lr: 0.003, augmentation: shift}
validation_size: 1200
pool_size: 1000
attack: {epsilon: 0.1}
