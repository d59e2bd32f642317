"""Taking a layer elsewhere: to ONNX, or to a device whose kernels are to be checked."""
