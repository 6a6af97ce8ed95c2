"""A LightningCLI script that knows nothing of DuFP; configs/lightning_cli.yaml adds the callback."""

from digits import DigitsData, DigitsModel
from pytorch_lightning.cli import LightningCLI

if __name__ == "__main__":
    LightningCLI(DigitsModel, DigitsData)
