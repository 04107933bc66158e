"""What the library derives from an economy: its structure, optimal controls and market clearing."""
