"""The cheap half: merging local estimates into a labelled result."""
