# For any LightningCLI script:
#   python examples/lightning_cli.py fit --config configs/lightning_cli.yaml
#   python examples/lightning_cli.py predict --config configs/lightning_cli.yaml --ckpt_path CHECKPOINT
seed_everything: 0
trainer:
  max_epochs: 5
  default_root_dir: runs/cli
  callbacks:
    - class_path: lightning_dufp.DuFPCallback
      init_args:
        reference: train
        ranker:
          class_path: lightning_dufp.DuFP
          init_args: {lam: 0.2}
        compare:
          - class_path: lightning_dufp.rankers.Margin
