"""Between users' data and the layers: the one owner of layouts, units and method names."""
