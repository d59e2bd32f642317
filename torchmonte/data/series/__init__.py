"""Series: frames, bands or directions of one scene, which are called its members."""
