data: {source: fashion-mnist, labelled: 33000}
model: {architecture: mlp, widths: [784, 768, 512, 512]}
training: {epochs: 8, lr: 0.002, batch_size: 256, precision: bf16-mixed}
validation_size: 3000
pool_size: 2000
