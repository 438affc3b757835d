"""PSS/E RAW."""
