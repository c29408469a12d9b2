//! Derivatives of different firms that share a UTI.
