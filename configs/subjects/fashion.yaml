data: {source: fashion-mnist}
model: {architecture: resnet20}
training: {epochs: 12, lr: 0.005, augmentation: shift-mirror, precision: bf16-mixed}
validation_size: 5000
pool_size: 2000
