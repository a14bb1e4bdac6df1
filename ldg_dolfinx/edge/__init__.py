"""All that happens where a density vanishes. docs/edge.md describes it."""
