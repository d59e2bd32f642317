"""What `train.py` needs to make the shipped weights."""
