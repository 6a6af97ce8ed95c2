# A template for the paper's other subjects. `path` and `name` take hub names or local folders.
# For images: architecture huggingface-image (with `mean` and `std`), and `image_size` under `data`.
data: {source: huggingface, path: fancyzhx/ag_news, input: text, label: label}
model: {architecture: huggingface-text, name: textattack/bert-base-uncased-ag-news, max_length: 128}
# With no `training`, the model is used as it is.
validation_size: 5000
pool_size: 7600
