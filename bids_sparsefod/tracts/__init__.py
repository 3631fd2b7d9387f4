"""An atlas's named bundles, laid on an FOD and measured. Arrays only."""
