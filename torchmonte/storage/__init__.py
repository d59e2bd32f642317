"""What is kept on disk: atomic writes, archives of tensors, and the classes that they may name."""
