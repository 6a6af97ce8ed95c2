data: {source: fashion-mnist, labelled: 22000}
model: {architecture: resnet8}
training: {epochs: 4, lr: 0.01, augmentation: shift-mirror, precision: bf16-mixed}
validation_size: 2000
pool_size: 2000
