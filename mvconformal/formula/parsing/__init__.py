"""Formula text as tokens, terms and linear forms. No data are read here."""
