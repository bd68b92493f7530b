"""The likelihood on the grid."""
