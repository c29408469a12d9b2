//! What a release has promised holds in every later one.
