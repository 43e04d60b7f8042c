"""What a user describes: pixels, noise, beam, filter and theory."""
