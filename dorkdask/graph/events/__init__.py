"""The times at which a traced model jumps or has a short pulse, where steps must end."""
