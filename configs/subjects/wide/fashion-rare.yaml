data: {source: fashion-mnist, keep: [1, 1, 1, 1, 1, 1, 0.4, 1, 1, 1], positive: 6, labelled: 22000}
model: {architecture: cnn}
training: {epochs: 4, lr: 0.005, precision: bf16-mixed}
validation_size: 6000
pool_size: 4000
conditions: [clean]
