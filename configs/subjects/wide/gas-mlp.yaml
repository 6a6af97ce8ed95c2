data: {source: gas-drift}
model: {architecture: mlp, widths: [128, 128, 128, 64]}
training: {epochs: 20, lr: 0.005, batch_size: 64}
validation_size: 400
pool_size: 2000
conditions: [clean]
