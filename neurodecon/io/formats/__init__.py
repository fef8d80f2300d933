"""File formats: images, surfaces, tables and text."""
