"""What `denoise` can mend beside noise: stripes, holes and blur."""
