data: {source: words}
model: {architecture: characters}
training: {epochs: 5, lr: 0.01, batch_size: 256}
validation_size: 8000
pool_size: 4000
conditions: [clean]
