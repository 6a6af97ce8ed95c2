data: {source: mnist-5k}
model: {architecture: cnn}
training: {epochs: 5, lr: 0.005, batch_size: 64}
validation_size: 1500
pool_size: 1000
attack: {epsilon: 0.1}
