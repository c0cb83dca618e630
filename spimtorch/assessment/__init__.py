"""What a model or a problem needs of a bench: `spimtorch bench`."""
