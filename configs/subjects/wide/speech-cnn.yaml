data: {source: spoken-digits, speakers: [george, jackson, lucas]}
model: {architecture: cnn}
training: {epochs: 12, lr: 0.005, batch_size: 32}
validation_size: 400
pool_size: 2000
conditions: [clean]
