# The callback's arguments, for an untouched script:
#   LIGHTNING_DUFP_CONFIG=configs/plugin.yaml python train.py
reference: train
dirpath: runs/dufp
ranker:
  class_path: lightning_dufp.DuFP
  init_args: {alpha: 0.3, lam: 0.2}
compare: [Margin, DATIS]
