"""The layer, the one driver, and ways to run the driver on pieces of an image."""
