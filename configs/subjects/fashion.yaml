data: {source: fashion-mnist}
model: {architecture: resnet20}
training: {epochs: 8, lr: 0.005, augmentation: shift-mirror}
validation_size: 5000
pool_size: 2000
