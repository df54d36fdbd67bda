"""The equation as a scheme sees it, on dense blocks and on factors."""
