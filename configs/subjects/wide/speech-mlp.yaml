data: {source: spoken-digits, speakers: [nicolas, theo, yweweler]}
model: {architecture: mlp, widths: [1024, 256, 128, 128]}
training: {epochs: 30, lr: 0.002, batch_size: 32}
validation_size: 400
pool_size: 2000
conditions: [clean]
