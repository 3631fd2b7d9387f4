"""One Nipype interface per step: load, call, save."""
