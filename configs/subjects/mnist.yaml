data: {source: mnist-5k}
model: {architecture: vit}
training: {epochs: 30, lr: 0.003, augmentation: shift}
retrain_each_repeat: true
validation_size: 500
pool_size: 1000
attack: {epsilon: 0.1}
