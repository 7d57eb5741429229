"""The configs that `softsl init` writes."""
