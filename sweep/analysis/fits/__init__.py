"""Power-law fits of frequency against luminosity."""
