"""The published methods that recover each shell with ridgelets or harmonics."""
