data: {source: fashion-mnist, keep: [1, 0.65, 0.42, 0.27, 0.18, 0.11, 0.07, 0.05, 0.03, 0.02]}
model: {architecture: cnn}
training: {epochs: 5, lr: 0.005, precision: bf16-mixed}
validation_size: 4000
pool_size: 3000
conditions: [clean, corrupted]
