"""The route on which pilots go ahead at full order, and blocks of followers come after."""
