"""What ``lightning-dufp doctor`` finds out: what is installed, and whether each device ranks rightly."""
