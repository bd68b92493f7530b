"""Movement, fishing mortality and abundance by region, as stock assessments read them."""
