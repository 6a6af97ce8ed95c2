"""The made-up digits and the small model of ``lightning-dufp demo`` and the tutorial. Not part of the public API."""
