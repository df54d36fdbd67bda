"""The reduced model of a few steps, and following it. It knows no run and no store."""
