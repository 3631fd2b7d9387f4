"""One diffusion scan's inputs: its image, gradients, mask and response."""
