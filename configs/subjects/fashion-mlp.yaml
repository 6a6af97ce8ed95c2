# Wide real features for the speed benchmark, and an MLP to try FusedDuFP on.
data: {source: fashion-mnist}
model: {architecture: mlp, widths: [784, 1024, 768, 768]}
training: {epochs: 8, lr: 0.002, batch_size: 256}
validation_size: 5000
pool_size: 2000
